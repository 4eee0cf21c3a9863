//! Pinning a state of a branch, for a new timeline or a reader.
//!
//! A new timeline pins what it inherits, reads the source's record again to see that GC cannot have missed
//! the pin, and then is published by one CAS.

use std::time::Duration;

use dormouse_core::{BranchRef, DatabaseName, boxed};

use crate::Result;
use crate::catalog::Catalog;
use crate::io::{Home, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Change, HotRef, Stored};
use crate::timeline::{At, Claimant, FormerTimeline, Pin, PinName, State};

/// How long a new timeline waits for its source's writer to flush a long log, and how often it looks.
const MAX_FLUSH_WAIT: Duration = Duration::from_secs(3);
const FLUSH_POLL: Duration = Duration::from_millis(100);

impl Catalog {
    /// Pins the state `at` of `source` for `claimant`. None if the source changed meanwhile: then `source`
    /// is up to date, and another try needs another claimant.
    ///
    /// A first try waits for a long log to be flushed, since its heir would read all of it at every wake.
    #[boxed]
    pub(crate) async fn pin_state(
        &self,
        source: &mut Branch,
        at: At,
        claimant: Claimant,
        former: Option<FormerTimeline>,
        attempt: u32,
    ) -> Result<Option<State>> {
        let located = self.timelines.find_state(source, at).await;
        let Some(mut state) = self.unless_stale(source, located).await? else { return Ok(None) };
        if let Some(end) = state.long_log_end().filter(|_| attempt == 0)
            && self.leases.live_writer(source).await?.is_some()
        {
            return self.await_flush(source, end).await.map(|()| None);
        }
        let hot = state.history.hot.as_ref().map(HotRef::extent);
        let extents = state.layers().into_iter().map(|layer| layer.extent).chain(hot).collect();
        let name = PinName {
            under: Home { branch: source.target().branch.clone(), timeline: state.history.timeline },
            claimant,
        };
        self.timelines
            .put_pin(&source.target().db, &name, &Pin { created_at: self.env.now(), extents, former })
            .await?;

        // GC reads the record before it lists pins. So if the record still needs all this now that the
        // pin is there, a GC that finds it unneeded will find the pin too.
        let before = std::mem::replace(source, self.find(source.target()).await?);
        let old = before.record();
        let new = source.record();
        let still_needed = if state.history.timeline == old.timeline {
            (new.timeline, &new.manifest.layers, new.manifest.floor)
                == (old.timeline, &old.manifest.layers, old.manifest.floor)
                && (new.clean || !old.clean)
        } else {
            new.id == old.id && new.keeps(state.history.timeline)
        };
        // A hot set that was replaced meanwhile may be gone, and is not worth another try.
        if state.history.hot != new.manifest.hot {
            state.history.hot = None;
        }
        Ok(still_needed.then_some(state))
    }

    /// Waits for a while until `branch`'s floor has reached `end`, and leaves it up to date.
    async fn await_flush(&self, branch: &mut Branch, end: u64) -> Result<()> {
        let timeline = branch.record().timeline;
        let give_up_at = self.env.monotonic() + MAX_FLUSH_WAIT;
        while branch.record().timeline == timeline
            && branch.record().manifest.floor < end
            && self.env.monotonic() < give_up_at
        {
            tokio::time::sleep(FLUSH_POLL).await;
            *branch = self.find(branch.target()).await?;
        }
        Ok(())
    }

    pub(crate) async fn pause_before_retry(&self, attempt: u32) {
        if attempt >= 2 {
            self.env.back_off(attempt.min(5) - 2).await;
        }
    }

    /// Makes sure that `child`'s timeline is published already or never will be, and returns its record.
    #[boxed]
    pub(crate) async fn settle_creation(
        &self,
        db: &DatabaseName,
        child: &Home,
    ) -> Result<Stored<BranchRecord>> {
        let target = BranchRef { db: db.clone(), branch: child.branch.clone() };
        let stored = self.records.load(paths::branch(&target)).await?;
        self.records.refuse_if_lost(&target, stored.revision).await?;
        let raise_revision = |stored: &Stored<BranchRecord>| {
            let pending = stored.revision < child.timeline.born;
            Ok(if pending {
                stored.value.clone().map_or(Change::Tombstone, Change::Set)
            } else {
                Change::Keep
            })
        };
        self.records.update(stored, raise_revision).await
    }
}
