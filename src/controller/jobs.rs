//! What a client's job needs of the control plane: a turn to wake each branch, and branches to throw away.

use std::time::Duration;

use dormouse_control::SupervisorExt;
use dormouse_store::{BranchExt, StoreExt, TimelineId};

use super::Controller;
use crate::{
    Access, At, BranchInfo, BranchRef, BranchUpdate, Error, ErrorCode, Lsn, MigrationMark, NewBranch, Result,
    WakeCause,
};

/// A scratch branch takes the first free name, so that few names are ever used. Each leaves a tombstone.
const SCRATCH_NAMES: u32 = 64;

/// A branch that has been woken for a job.
pub(crate) struct Visit {
    pub timeline: TimelineId,
    pub head_lsn: Lsn,
    pub was_cold: bool,
    pub takes_sql: bool,
}

impl Controller {
    /// Wakes a branch, behind every client that waits for a wake.
    pub(crate) async fn begin_visit(&self, target: &BranchRef) -> Result<Visit> {
        loop {
            let held = self.supervisor().start_for(target, WakeCause::Job).await?;
            // It is none only if that writer has just ended.
            let Some(writer) = self.supervisor().writer(target) else { continue };
            writer.refresh().await;
            return Ok(Visit {
                timeline: writer.info().timeline,
                head_lsn: writer.observe().head_lsn,
                was_cold: !held.coalesced(),
                takes_sql: writer.sql().is_some(),
            });
        }
    }

    /// With `sleeps`, stops the branch unless it is in use. Then notes how far its timeline has been migrated.
    pub(crate) async fn end_visit(
        &self,
        target: &BranchRef,
        sleeps: bool,
        migrated: Option<(TimelineId, MigrationMark)>,
    ) -> Result<()> {
        if sleeps {
            self.supervisor().stop_if_unused(target).await;
        }
        match migrated {
            Some((timeline, mark)) => {
                Ok(self.store().catalog().note_migration(target, timeline, &mark).await?)
            }
            None => Ok(()),
        }
    }

    /// Makes a branch of `parent` that no delete keeps, under a free name that starts with `prefix`. It has its parent's
    /// restrictions.
    pub(crate) async fn create_scratch(
        &self,
        parent: &BranchRef,
        at: At,
        prefix: &str,
        ttl: Duration,
        is_read_only: bool,
    ) -> Result<BranchInfo> {
        let access = match self.store().find(parent).await?.record().settings.tuning.access {
            Access::ReadWrite => is_read_only.then_some(Access::ReadOnly),
            restricted => Some(restricted),
        };
        let settings = BranchUpdate { access: access.map(Some), ..Default::default() };
        for number in 1..=SCRATCH_NAMES {
            let new = NewBranch::new(format!("{prefix}scratch-{number}")).ttl(ttl).settings(settings.clone());
            let new = NewBranch { is_scratch: true, ..new };
            match self.create_branch(parent.db.as_str(), new, parent.branch.as_str(), at).await {
                Err(error) if error.code() == ErrorCode::AlreadyExists => {}
                made => return made,
            }
        }
        let message =
            format!("{} has {SCRATCH_NAMES} scratch branches; delete some, or try again later", parent.db);
        Err(Error::new(ErrorCode::Overloaded, message))
    }
}
