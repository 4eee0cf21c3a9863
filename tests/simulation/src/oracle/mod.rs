//! What is true, and whether the product agrees.
//!
//! A client often cannot know whether its operation took effect, or when. The oracle can, because it watches
//! the store: a commit is durable when the first entry ever to take its position lands, and a branch is made,
//! reset or deleted when its record does. So it keeps one exact history for each timeline, and holds every
//! landing and every reply against that.

/// Fails the check unless `$holds`.
macro_rules! ensure {
    ($holds:expr, $($why:tt)*) => {
        if !$holds {
            return Err(format!($($why)*));
        }
    };
}

mod backups;
mod data;
mod deleted;
mod format;
mod hosts;
mod reconciler;
mod records;
mod replies;
mod requests;
mod results;
mod timelines;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dormouse::{BranchRef, DatabaseName};
use dormouse_store::SKEW_ALLOWANCE;
use format::{Database, Extent, Record};
pub(crate) use format::{commit_in, is_fence, is_tombstone};
use reconciler::Term;
pub(crate) use requests::RequestId;
use requests::SqlRequest;

use crate::bucket::{Action, Answer};
use crate::connections::EndId;
use crate::coverage::Hit;
use crate::ops::{Kind, Op};
use crate::world::{Request, World};

/// How many blocks a database has.
pub(crate) const BLOCKS: usize = 6;

/// Names a commit, and the state that it leaves. Zero is the empty state.
pub(crate) type CommitId = usize;
pub(crate) type OpId = usize;
/// Orders what the oracle hears, also within a millisecond.
type Tick = u64;
type Verdict = Result<(), String>;

pub(crate) struct Oracle {
    tick: Tick,
    commits: Vec<Commit>,
    timelines: Vec<Timeline>,
    names: BTreeMap<BranchRef, Name>,
    databases: BTreeMap<DatabaseName, Database>,
    /// When the delete of each database began, by its id.
    deleting_since: BTreeMap<String, u64>,
    calls: Vec<Call>,
    requests: Vec<SqlRequest>,
    /// The writer that each operation holds awake, and the link that it does that through.
    holds: BTreeMap<OpId, (WriterId, Option<EndId>)>,
    /// The reconciler's lease, as the store has it.
    term: Option<Term>,
    hosts: BTreeMap<String, hosts::HostHistory>,
    /// When each awake mark first landed, and from which host.
    marks: BTreeMap<String, (u64, usize)>,
    /// What each pin in the store keeps.
    pins: BTreeMap<String, Vec<Extent>>,
    /// The ids of the branches that went with a cascade.
    cascaded: BTreeSet<String>,
    /// The records of the backup's copy.
    backed_up: BTreeMap<BranchRef, Arc<Record>>,
    /// The ids of its databases whose delete has begun.
    pruned: BTreeSet<String>,
    /// The latest that any wall clock has read before it was changed.
    latest_wall_clock: u64,
    /// The least and the most that any wall clock has been off.
    least_skew: i64,
    most_skew: i64,
}

struct Commit {
    parent: CommitId,
    /// For each block, the commit that wrote it, or zero if there is none.
    blocks: [CommitId; BLOCKS],
    /// Its client heard that it would never be durable.
    refused: bool,
}

#[derive(Default)]
struct Timeline {
    id: String,
    /// The branch's name, and the id that tells it from others of that name.
    branch: String,
    branch_id: String,
    /// The ids that the branch had before it was undeleted.
    earlier_ids: Vec<String>,
    /// The operation that started it.
    maker: OpId,
    /// The LSN of `states[0]`, which it was born with.
    start: u64,
    states: Vec<State>,
    /// When its record stopped naming it.
    ended: Option<Tick>,
    /// The time that the timeline which a reset put in its place starts at.
    reset_at: Option<u64>,
    /// Each position of its log that has ever been taken, and the highest epoch among them.
    positions: BTreeSet<u64>,
    highest_epoch: u64,
    leases: BTreeMap<u64, EpochLease>,
    merges: u64,
    /// It ended in a delete, and no engine has been told.
    engine_untold: bool,
    /// The epoch that it last came back from a delete with, if it has.
    undeleted_in: Option<u64>,
}

struct State {
    commit: CommitId,
    /// Zero for the state that a timeline is born with.
    epoch: u64,
    /// By its writer's clock.
    time: u64,
    durable: Tick,
    /// When a client first heard of it.
    told: Option<Tick>,
}

/// One epoch's lease.
#[derive(Default)]
struct EpochLease {
    /// Its holder's own deadline can be no later than this.
    deadline: u64,
    /// The record shows it no more.
    replaced: bool,
    /// It was taken in a way that does not wait for its deadline.
    seized: bool,
    engine: Option<WriterId>,
    /// The host's record that renews it, as of its holder's last write.
    membership: Option<format::Membership>,
    /// When its record was changed, if its holder has not written it since.
    unaware_since: Option<u64>,
    /// Its host's record says that its writer has stopped reading.
    is_listed_as_ended: bool,
}

/// Names a writer by its host, its timeline and its epoch.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct WriterId {
    pub host: usize,
    timeline: usize,
    epoch: u64,
}

/// What a branch's name stands for.
#[derive(Default)]
struct Name {
    record: Option<Arc<Record>>,
    /// When it last went from one branch to another, or to none.
    changed: Tick,
    /// Since when users can use it.
    usable: Option<Tick>,
    /// The branch has been protected at some time.
    was_protected: bool,
    /// The operation that marked it as deleting.
    deleter: Option<OpId>,
    /// Since when it has been importing or deleting.
    half_done_since: Option<u64>,
    /// The deleted branches that it keeps, oldest first.
    kept: Vec<deleted::Kept>,
}

struct Call {
    op: Op,
    host: usize,
    began: Tick,
    /// When it succeeded.
    ended: Option<Tick>,
    /// How many timelines it has started, and how many pins it has written.
    timelines_started: u32,
    pins: u32,
    /// It has written a branch's record in the backup's copy.
    has_backed_up: bool,
}

impl Oracle {
    pub fn new() -> Self {
        Self {
            tick: 0,
            commits: vec![Commit { parent: 0, blocks: [0; BLOCKS], refused: false }],
            timelines: Vec::new(),
            names: BTreeMap::new(),
            databases: BTreeMap::new(),
            deleting_since: BTreeMap::new(),
            calls: Vec::new(),
            requests: Vec::new(),
            holds: BTreeMap::new(),
            term: None,
            hosts: BTreeMap::new(),
            marks: BTreeMap::new(),
            pins: BTreeMap::new(),
            cascaded: BTreeSet::new(),
            backed_up: BTreeMap::new(),
            pruned: BTreeSet::new(),
            latest_wall_clock: 0,
            least_skew: 0,
            most_skew: 0,
        }
    }

    fn tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    pub fn clock_read(&mut self, time: u64, skew: i64) {
        self.latest_wall_clock = self.latest_wall_clock.max(time);
        self.least_skew = self.least_skew.min(skew);
        self.most_skew = self.most_skew.max(skew);
    }

    /// Whether clocks have differed by enough to free a lease early.
    pub fn clocks_disagree(&self) -> bool {
        self.most_skew.abs_diff(self.least_skew) >= SKEW_ALLOWANCE.as_millis() as u64
    }

    pub fn op(&self, id: OpId) -> &Op {
        &self.calls[id].op
    }

    fn timeline(&self, id: &str) -> Result<usize, String> {
        self.timelines
            .iter()
            .rposition(|it| it.id == id)
            .ok_or_else(|| format!("no record has named the timeline {id}"))
    }

    fn record(&self, target: &BranchRef) -> Option<&Arc<Record>> {
        self.names.get(target)?.record.as_ref()
    }

    fn records(&self) -> impl Iterator<Item = (&BranchRef, &Name, &Record)> {
        self.names.iter().filter_map(|(target, name)| Some((target, name, name.record.as_deref()?)))
    }

    /// Whether the branch has been there for users, without a break, since before `tick`.
    fn usable_since(&self, target: &BranchRef, tick: Tick) -> bool {
        self.names.get(target).and_then(|name| name.usable).is_some_and(|since| since < tick)
    }

    pub fn usable_branches(&self) -> Vec<BranchRef> {
        self.records()
            .filter(|(_, name, _)| name.usable.is_some())
            .map(|(target, ..)| target.clone())
            .collect()
    }

    pub fn protected_branches(&self) -> Vec<BranchRef> {
        self.records()
            .filter(|(.., record)| record.settings.protected)
            .map(|(target, ..)| target.clone())
            .collect()
    }

    /// The timelines that the branch has had, newest first.
    fn past_of(&self, target: &BranchRef) -> impl Iterator<Item = &Timeline> {
        let record = self.record(target);
        self.timelines.iter().rev().filter(move |it| record.is_some_and(|record| record.id == it.branch_id))
    }

    /// The branch's head, and its head before its last reset.
    pub fn heads_of(&self, target: &BranchRef) -> (u64, Option<u64>) {
        let mut heads = self.past_of(target).map(Timeline::head);
        (heads.next().unwrap_or_default(), heads.next())
    }

    pub fn no_writer_has_a_lease(&self) -> Verdict {
        for (target, name, record) in self.records() {
            let serves = record.lease.as_ref().is_some_and(|lease| lease.purpose == "serve");
            ensure!(!serves || name.usable.is_none(), "{target} is Cold, but its lease was not released");
        }
        Ok(())
    }

    pub fn engines_know_of_deletes(&self) -> Verdict {
        let untold = self.timelines.iter().find(|timeline| timeline.engine_untold);
        untold
            .map_or(Ok(()), |it| Err(format!("no engine was told that {} {} was deleted", it.branch, it.id)))
    }
}

impl Timeline {
    /// Whether its branch has this id, or had it.
    fn is_of(&self, id: &String) -> bool {
        self.branch_id == *id || self.earlier_ids.contains(id)
    }

    fn head(&self) -> u64 {
        self.start + self.states.len() as u64 - 1
    }

    fn state(&self, lsn: u64) -> Option<&State> {
        self.states.get(lsn.checked_sub(self.start)? as usize)
    }

    /// The last LSN that a client had heard of before `tick`. Whatever begins then must show it.
    fn told_before(&self, tick: Tick) -> u64 {
        let told = self.states.iter().rposition(|state| state.told.is_some_and(|told| told < tick));
        self.start + told.unwrap_or(0) as u64
    }

    /// Whether `lsn` may be given as the head to an operation that began at `tick`.
    fn is_fresh(&self, lsn: u64, tick: Tick) -> bool {
        self.ended.is_none_or(|ended| ended > tick) && (self.told_before(tick)..=self.head()).contains(&lsn)
    }
}

impl World {
    /// Takes note of a request that has just landed.
    pub fn landed(&mut self, request: &Request, answer: &Answer) -> Verdict {
        if matches!(request.action, Action::Get | Action::List(_)) {
            return Ok(());
        }
        let target = |db, branch| BranchRef::new(db, branch).map_err(|error| error.to_string());
        let position = |text: &str| text.parse::<u64>().map_err(|error| error.to_string());
        let is_backup = request.op.is_some_and(|op| matches!(self.oracle.op(op).kind, Kind::Backup { .. }));
        match (&request.key.split('/').collect::<Vec<_>>()[..], answer) {
            (["backup", "records", "branches", db, branch], Answer::Stored(object)) => {
                self.backup_landed(request, &target(db, branch)?, &object.bytes)?;
            }
            (["backup", "records", "databases", _], Answer::Stored(object)) => {
                let deleting = format::content::<Database>(&object.bytes).filter(|it| it.deleting);
                self.oracle.pruned.extend(deleting.map(|database| database.id));
            }
            (["backup", "data", db, ..], Answer::Deleted) => self.backup_collected(db)?,
            (["backup", ..], _) => {}
            _ if is_backup => return Err(format!("a backup wrote to {}, in its source", request.key)),
            (["records", "branches", db, branch], Answer::Stored(object)) => {
                let target = target(db, branch)?;
                self.deleted_list_landed(request, &target, &object.bytes)?;
                self.record_landed(request, &target, format::content(&object.bytes))?;
            }
            (["records", "databases", db], Answer::Stored(object)) => {
                self.database_landed(request, target(db, "main")?.db, format::content(&object.bytes))?;
            }
            (["records", "branches" | "databases", ..], Answer::Deleted) => {
                return Err(format!("the record {} was deleted", request.key));
            }
            (["records", "branches", ..], Answer::Changed) => self.hit(Hit::LostSwap),
            (["data", db, branch, timeline, "log", at], Answer::Stored(object)) => {
                self.entry_landed(&target(db, branch)?, timeline, position(at)?, &object.bytes)?;
            }
            (["data", _, _, _, "log", _], Answer::Exists) => self.entry_refused(request),
            (["data", _, _, timeline, "layers", name], Answer::Stored(object)) if name.ends_with("-0") => {
                self.layer_landed(request, timeline, &object.bytes)?;
            }
            (["data", _, _, _, "layers", _], Answer::Stored(_)) => self.hit(Hit::LayerPart),
            (["data", db, ..], Answer::Deleted) => self.data_deleted(request, db)?,
            (["records", "reconciler"], Answer::Stored(object)) => {
                self.leadership_landed(request, &object.bytes)?;
            }
            (["records", "hosts", id], Answer::Stored(object)) => {
                self.host_landed(request, id, &object.bytes)?
            }
            (["records", "hosts", id], Answer::Deleted) => self.host_deleted(id)?,
            (["awake", _], Answer::Stored(_)) => self.mark_landed(request),
            (["awake", _], Answer::Deleted) => self.mark_deleted(request)?,
            (["pins", ..], Answer::Deleted) => self.pin_deleted(&request.key)?,
            (["pins", ..], Answer::Stored(object)) => self.pin_landed(request, &object.bytes)?,
            _ => {}
        }
        Ok(())
    }
}
