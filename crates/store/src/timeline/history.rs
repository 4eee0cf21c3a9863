//! Finding a past state of a branch, also across its resets.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use dormouse_core::{BranchRef, Error as Refusal, ErrorCode, Lsn, Timestamp, boxed, format_duration};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::io::{FAN_OUT, Home, TimelineId, paths};
use crate::record::{
    Branch, BranchExt, BranchRecord, Extent, ExtentObjects, HotRef, LayerRef, Manifest, Point,
};
use crate::timeline::layer::Layer;
use crate::timeline::log::entries_id;
use crate::timeline::{Claimant, LONG_LOG_BYTES, LONG_LOG_ENTRIES, Log, Pin, PinName, Tail, Timelines};
use crate::{Error, Result};

/// A caller's clock may be this far ahead before its "now" counts as the future.
const CLOCK_LEEWAY: std::time::Duration = std::time::Duration::from_secs(1);

/// So many pins are cheaper to follow one by one than to list.
const FEW_RESETS: usize = 4;

/// A state of a branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum At {
    /// With every commit that was acknowledged before the call.
    #[default]
    Head,
    /// Just after this commit.
    Lsn(Lsn),
    /// After the last commit made at or before this time.
    Time(Timestamp),
}

impl fmt::Display for At {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Head => f.write_str("the head"),
            Self::Lsn(lsn) => write!(f, "LSN {lsn}"),
            Self::Time(time) => time.fmt(f),
        }
    }
}

/// All of one timeline, as of one look at it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct History {
    pub timeline: TimelineId,
    /// The timeline that it was made from.
    pub source: Option<Home>,
    /// Where it stood in its parent's history.
    pub base: Option<Lsn>,
    /// Newest first, with the log's tail as the first.
    pub layers: Vec<LayerRef>,
    pub oldest: Point,
    pub head: Point,
    pub first_write: Option<Timestamp>,
    /// Its first layer is log entries that a writer flushes as soon as it can.
    #[serde(skip)]
    pub has_long_log: bool,
    /// Only a present timeline has one.
    #[serde(skip)]
    pub hot: Option<HotRef>,
}

/// A timeline that a reset ended. It is in the pin of the timeline that followed it, so the record stays
/// small however often a branch is reset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FormerTimeline {
    pub history: History,
    pub ended_at: Timestamp,
}

/// One state of one timeline.
pub(crate) struct State {
    pub history: History,
    pub lsn: Lsn,
}

impl History {
    pub fn new(target: &BranchRef, record: &BranchRecord, tail: &Tail) -> Self {
        let manifest = &record.manifest;
        let has_tail = tail.head.lsn > manifest.flushed.lsn;
        let entries = has_tail.then(|| LayerRef {
            extent: Extent {
                home: record.home(&target.branch),
                objects: ExtentObjects::Entries(manifest.floor..tail.end),
            },
            id: entries_id(record.timeline, &(manifest.floor..tail.end), tail.head),
            first: manifest.flushed.lsn.next(),
            last: tail.head,
            size: tail.stored_bytes,
            lead: 0,
            unknown: Default::default(),
        });
        Self {
            timeline: record.timeline,
            source: record.source.clone(),
            base: record.parent.as_ref().map(|parent| parent.lsn),
            layers: entries.into_iter().chain(manifest.layers.iter().cloned()).collect(),
            has_long_log: tail.end - manifest.floor >= LONG_LOG_ENTRIES
                || (tail.stored_bytes as usize).max(tail.table.weight()) >= LONG_LOG_BYTES,
            hot: manifest.hot.clone(),
            oldest: manifest.oldest,
            head: tail.head,
            first_write: manifest.first_write.or(has_tail.then_some(tail.head.time)),
        }
    }
}

impl State {
    /// Where the log ends, if it is long and this state needs it.
    pub fn long_log_end(&self) -> Option<u64> {
        let log = self.history.layers.first()?;
        if !self.history.has_long_log || log.first > self.lsn {
            return None;
        }
        match log.extent.objects {
            ExtentObjects::Entries(ref positions) => Some(positions.end),
            ExtentObjects::Layer(_) => None,
        }
    }

    /// That of a timeline which starts from this state, at `start`.
    pub fn manifest(&self, start: Point) -> Manifest {
        let layers = self.layers();
        Manifest {
            hot: self.history.hot.clone().filter(|_| !layers.is_empty()),
            ..Manifest::starting(start, layers)
        }
    }

    /// The layers that show this state and nothing later, for a timeline that starts from it.
    pub fn layers(&self) -> Vec<LayerRef> {
        let visible = self.history.layers.iter().filter(|layer| layer.first <= self.lsn);
        // Their heir keeps none of their history, which time zero says.
        let capped =
            |layer: &LayerRef| Point { lsn: layer.last.lsn.min(self.lsn), time: Timestamp::default() };
        visible.map(|layer| LayerRef { last: capped(layer), ..layer.clone() }).collect()
    }
}

/// The pin of `timeline`, if the branch may still keep the timeline that it describes.
fn pin_with_former(branch: &Branch, timeline: TimelineId, source: Option<&Home>) -> Option<PinName> {
    let source = source.filter(|_| branch.record().kept_from.is_some_and(|from| from < timeline.born))?;
    let claimant = Claimant::Timeline(Home { branch: branch.target().branch.clone(), timeline });
    Some(PinName { under: source.clone(), claimant })
}

/// What that pin says of the timeline before `timeline`.
fn former_in(
    branch: &Branch,
    timeline: TimelineId,
    name: &PinName,
    pin: Option<Pin>,
) -> Result<Option<FormerTimeline>> {
    let key = name.key(&branch.target().db);
    let pin = pin.ok_or_else(|| Error::missing(&key))?;
    // Creation times fall along the chain, so every walk of it ends.
    if pin.former.as_ref().is_some_and(|former| former.history.timeline.born >= timeline.born) {
        return Err(Error::corrupt(key, "is damaged (its former timeline is not an earlier one)"));
    }
    Ok(pin.former.filter(|former| branch.record().keeps(former.history.timeline)))
}

impl Timelines {
    /// The branch's present timeline. If the record has changed since, GC may have left its log looking
    /// damaged, or merely shorter; the catalog checks for that.
    #[boxed]
    pub(crate) async fn present<'a>(self: &'a Arc<Self>, branch: &'a Branch) -> Result<History> {
        let tail = Log::new(self, branch.target(), branch.record()).find_end(branch.record()).await?;
        Ok(History::new(branch.target(), branch.record(), &tail))
    }

    /// The timeline that a reset ended to start `timeline`, if the branch still keeps it.
    #[boxed]
    pub(crate) async fn former(
        &self,
        branch: &Branch,
        timeline: TimelineId,
        source: Option<&Home>,
    ) -> Result<Option<FormerTimeline>> {
        let Some(name) = pin_with_former(branch, timeline, source) else { return Ok(None) };
        former_in(branch, timeline, &name, self.get_pin(&branch.target().db, &name).await?)
    }

    /// All the timelines that the branch keeps, the latest first. Their pins are read side by side.
    #[boxed]
    pub(crate) async fn past(&self, branch: &Branch) -> Result<Vec<FormerTimeline>> {
        let record = branch.record();
        let db = &branch.target().db;
        let mut past: Vec<FormerTimeline> = Vec::new();
        let mut pins = BTreeMap::new();
        let mut timeline = record.timeline;
        let mut source = record.source.clone();
        while let Some(name) = pin_with_former(branch, timeline, source.as_ref()) {
            if past.len() == FEW_RESETS {
                pins = self.pins_before(branch, timeline).await?;
            }
            let pin = match pins.remove(&name) {
                Some(pin) => pin,
                None => self.get_pin(db, &name).await?,
            };
            let Some(former) = former_in(branch, timeline, &name, pin)? else { break };
            timeline = former.history.timeline;
            source.clone_from(&former.history.source);
            past.push(former);
        }
        Ok(past)
    }

    /// The pins of the timelines that the branch may keep, up to `last`.
    async fn pins_before(&self, branch: &Branch, last: TimelineId) -> Result<BTreeMap<PinName, Option<Pin>>> {
        let BranchRef { db, branch: name } = branch.target();
        let mut names = self.list_pins(&paths::pins(db)).await?;
        names.retain(|pin| {
            matches!(&pin.claimant, Claimant::Timeline(home)
                if home.branch == *name && home.timeline <= last && branch.record().keeps(home.timeline))
        });
        let read = |name: PinName| async move { self.get_pin(db, &name).await.map(|pin| (name, pin)) };
        stream::iter(names).map(read).buffered(FAN_OUT).try_collect().await
    }

    /// The state that `at` names, in the branch's present timeline or in one before it.
    #[boxed]
    pub(crate) async fn find_state<'a>(self: &'a Arc<Self>, branch: &'a Branch, at: At) -> Result<State> {
        let present = self.present(branch).await?;
        let head = present.head;
        let now = self.env.now().max(head.time);
        let retention = self.retention_of(&branch.record().settings.tuning);
        let cutoff = self.history_cutoff(retention);
        let in_future = match at {
            At::Head => return Ok(State { lsn: head.lsn, history: present }),
            At::Lsn(lsn) => lsn > head.lsn,
            At::Time(time) => time > now.plus(CLOCK_LEEWAY),
        };
        let mut history = present;
        let mut ended_at = None;
        loop {
            let at_cutoff = self.state_at(branch.target(), &history, cutoff).await?;
            let earliest = at_cutoff.unwrap_or(history.oldest);
            let lsn = match at {
                At::Lsn(lsn) => Some(lsn),
                At::Time(time) if !in_future && ended_at.is_none_or(|end| time < end) => {
                    self.state_at(branch.target(), &history, time).await?.map(|point| point.lsn)
                }
                At::Time(_) | At::Head => None,
            };
            if let Some(lsn) = lsn.filter(|lsn| (earliest.lsn..=history.head.lsn).contains(lsn)) {
                return Ok(State { history, lsn });
            }
            let former = if at_cutoff.is_none() {
                self.former(branch, history.timeline, history.source.as_ref()).await?
            } else {
                None
            };
            let Some(former) = former else {
                let target = branch.target();
                let retention = format_duration(retention);
                let problem = if in_future {
                    "is in the future".to_owned()
                } else if at_cutoff.is_none() {
                    "is not in its history".to_owned()
                } else {
                    format!("is not kept (history_retention is {retention})")
                };
                let range = format!("LSN {} to {}, or {} to {now}", earliest.lsn, head.lsn, earliest.time);
                return Err(Refusal::new(
                    ErrorCode::OutOfRange,
                    format!("{at} of {target} {problem}; choose from {range}"),
                )
                .into());
            };
            history = former.history;
            ended_at = Some(former.ended_at);
        }
    }

    /// The last state of `history` at or before `time`, unless that is before all that it can show.
    async fn state_at(
        self: &Arc<Self>,
        target: &BranchRef,
        history: &History,
        time: Timestamp,
    ) -> Result<Option<Point>> {
        if time < history.oldest.time {
            return Ok(None);
        }
        let mut found = history.oldest;
        for layer in history.layers.iter().rev().filter(|layer| layer.last.lsn > history.oldest.lsn) {
            if layer.last.time > time {
                let commits = Layer::open(self, &target.db, layer).await?.commits().await?;
                return Ok(Some(
                    commits
                        .into_iter()
                        .rfind(|commit| commit.time <= time && commit.lsn > found.lsn)
                        .unwrap_or(found),
                ));
            }
            found = layer.last;
        }
        Ok(Some(found))
    }
}
