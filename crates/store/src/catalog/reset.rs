//! Resetting a branch: its timeline is replaced by one that starts from another state.

use std::time::Duration;

use dormouse_core::{BranchRef, Error as Refusal, Id};

use crate::catalog::settings::refuse_if_protected;
use crate::catalog::{Catalog, Hooks};
use crate::io::{Home, LayerName, TimelineId, paths};
use crate::record::{Branch, BranchExt, BranchRecord, MAX_RACES, Manifest, Parent, Point, Settings, Stored};
use crate::timeline::{At, Claimant, FormerTimeline, History};
use crate::{Error, Result};

impl Catalog {
    /// Moves a branch to its parent's head, or with `at` to a state in its own history. Its writer is fenced.
    ///
    /// The state that it leaves stays reachable, by LSN or time, for `history_retention`. New LSNs start
    /// above the old head. `allow` may refuse the branch.
    pub async fn reset_branch(
        &self,
        target: &BranchRef,
        at: Option<At>,
        hooks: &dyn Hooks,
        allow: impl Fn(&BranchRecord) -> Result<(), Refusal>,
    ) -> Result<Branch> {
        for attempt in 0..MAX_RACES {
            self.pause_before_retry(attempt).await;
            let mut branch = self.find(target).await?;
            allow(branch.record())?;
            refuse_if_protected(target, branch.record())?;
            // Bad input is refused before any writer is disturbed.
            let parent = match at {
                None => Some(self.parent_of(&branch).await?),
                Some(at) => {
                    let located = self.timelines.find_state(&branch, at).await;
                    if self.unless_stale(&mut branch, located).await?.is_none() {
                        continue;
                    }
                    None
                }
            };
            let ended = branch.record().timeline;
            let Some(fenced) = self.fence_writer(branch, hooks, false).await? else { continue };
            let timeline = self.new_timeline(&fenced.branch.stored);
            let restarted = self
                .replace_timeline(&fenced.branch, parent, at.unwrap_or_default(), timeline, attempt)
                .await;
            match restarted {
                Ok(Some(branch)) => {
                    hooks.evict(target, ended, None).await;
                    return Ok(branch);
                }
                Ok(None) => fenced.release().await,
                Err(error) => {
                    fenced.release().await;
                    return Err(error);
                }
            }
        }
        Err(Error::Contended(paths::branch(target).to_string()))
    }

    /// Replaces the timeline of `branch`, whose log can no longer grow. None if a record changed meanwhile,
    /// so that this try has had no effect and never will.
    async fn replace_timeline(
        &self,
        branch: &Branch,
        parent: Option<Branch>,
        at: At,
        timeline: TimelineId,
        attempt: u32,
    ) -> Result<Option<Branch>> {
        let target = branch.target();
        let old = branch.record();
        refuse_if_protected(target, old)?;
        let present = self.timelines.present(branch).await;
        let Some(ended): Option<History> = self.unless_stale(&mut branch.clone(), present).await? else {
            return Ok(None);
        };
        let head = ended.head;
        let now = self.env.now().max(ended.head.time.plus(Duration::from_millis(1)));
        let former = Some(FormerTimeline { history: ended, ended_at: now });
        let to_parent = parent.is_some();
        let mut source = parent.unwrap_or_else(|| branch.clone());
        let source_id = source.record().id;
        let claimant = Claimant::Timeline(Home { branch: target.branch.clone(), timeline });
        let (state, ()) = tokio::try_join!(
            self.pin_state(&mut source, at, claimant, former, attempt),
            self.schedule.add(target, self.schedule.soon())
        )?;
        let Some(state) = state.filter(|_| source.record().id == source_id) else { return Ok(None) };

        let start = Point { lsn: head.lsn.max(state.lsn).next(), time: now };
        let first_write = state.history.first_write.filter(|_| !to_parent);
        let record = BranchRecord {
            timeline,
            parent: old.parent.clone().map(|parent| match to_parent {
                true => Parent { lsn: state.lsn, start: timeline, ..parent },
                false => Parent { lsn: state.history.base.unwrap_or(parent.lsn), ..parent },
            }),
            settings: Settings { migrated: None, ..old.settings.clone() },
            usage: old.usage.restarted(head.lsn, start.lsn),
            lease: None,
            clean: true,
            manifest: Manifest { first_write, ..state.manifest(start) },
            retired: Vec::new(),
            mark: LayerName(old.epoch, 0),
            logged: 0,
            source: Some(Home { branch: source.target().branch.clone(), timeline: state.history.timeline }),
            kept_from: old.kept_from.or(Some(old.timeline.born)),
            ..old.clone()
        };
        // An error here must not invite a retry, which would drop what has been written since the reset.
        let unknown =
            |cause: String| Error::OutcomeUnknown { change: format!("the reset of {target}"), cause };
        let swap = self.records.swap(&branch.stored, Some(record)).await;
        let stored = swap.map_err(|error| unknown(error.to_string()))?.latest();
        match self.was_published(target, &stored, old.id, timeline).await {
            Ok(Some(true)) => Ok(Branch::of(target, stored)),
            Ok(Some(false)) => Ok(None),
            Ok(None) => Err(unknown("the branch has been reset again or deleted since".to_owned())),
            Err(error) => Err(unknown(error.to_string())),
        }
    }

    /// Whether the branch `id` ever had `timeline`, by a version of its record that has reached that one's birth.
    /// None if its past is no longer kept.
    ///
    /// The reply to a swap can be lost, and another reset can land before the swap is read back. So finding
    /// another timeline there does not show that ours never was.
    async fn was_published(
        &self,
        target: &BranchRef,
        stored: &Stored<BranchRecord>,
        id: Id,
        timeline: TimelineId,
    ) -> Result<Option<bool>> {
        let Some(branch) = Branch::of(target, stored.clone()).filter(|branch| branch.record().id == id)
        else {
            return Ok((stored.revision == timeline.born).then_some(false));
        };
        let mut later = branch.record().timeline;
        let mut source = branch.record().source.clone();
        while later.born > timeline.born {
            let Some(FormerTimeline { history, .. }) =
                self.timelines.former(&branch, later, source.as_ref()).await?
            else {
                return Ok(None);
            };
            later = history.timeline;
            source = history.source;
        }
        Ok(Some(later == timeline))
    }

    async fn parent_of(&self, branch: &Branch) -> Result<Branch> {
        let target = branch.target();
        let no_parent = |why: &str| {
            Refusal::invalid(format!("{target} {why}; give an LSN or a time (`at`) to go back to"))
        };
        let parent = branch.record().parent.as_ref().ok_or_else(|| no_parent("has no parent to reset to"))?;
        match self.find(&target.sibling(parent.branch.clone())).await {
            Ok(found) if found.record().id == parent.id => Ok(found),
            Ok(_) | Err(Error::NoBranch(_)) => Err(no_parent("has lost its parent").into()),
            Err(error) => Err(error),
        }
    }
}
