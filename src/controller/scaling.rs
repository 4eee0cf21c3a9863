//! Changing a branch's size, warming it ahead of its clients, and draining this host.

use std::time::Duration;

use dormouse_control::SupervisorExt;
use dormouse_store::{Branch, BranchExt, Settings, StoreExt};

use super::Controller;
use crate::{BranchRef, DrainStatus, Error, InstanceStatus, Result};

impl Controller {
    /// Records the branch's profile, and returns its status once its writer knows.
    ///
    /// A running branch is then handed over to a new writer of that size, with no query lost. Its
    /// [`scale_state`](InstanceStatus::scale_state) shows how far that is. A Cold one has the size at its next wake.
    pub async fn scale(&self, db: &str, branch: &str, profile: &str) -> Result<InstanceStatus> {
        let target = BranchRef::new(db, branch)?;
        let profiles = &self.supervisor().options().profiles;
        let profile = profiles.get(&profile.to_ascii_lowercase())?;
        let change = |settings: &mut Settings| {
            if let Ok(allowed @ [least, ..]) = profiles.within(&settings.tuning)
                && !allowed.contains(profile)
            {
                let least = &least.name;
                let most = &allowed[allowed.len() - 1].name;
                return Err(Error::invalid(format!(
                    "{target} is autoscaled from {least} to {most}; change its min_profile or max_profile first"
                )));
            }
            settings.tuning.profile = Some(profile.name.clone());
            Ok(())
        };
        self.change_settings(&target, change).await?;
        self.supervisor().status(&target).await
    }

    /// Wakes a branch ahead of a burst, and keeps it from sleeping for `duration`, on any replica and across a restart.
    ///
    /// It waits behind every client's wake. It returns the status once the branch is awake, or after `warm_deadline`
    /// if it is still waiting then. An earlier pre-warm that ends later stands.
    pub async fn prewarm(&self, db: &str, branch: &str, duration: Duration) -> Result<InstanceStatus> {
        let target = BranchRef::new(db, branch)?;
        let until = self.store().env().now().plus(duration);
        if duration.is_zero() {
            return Err(Error::invalid("a pre-warm for no time does nothing; give one such as 10m"));
        }
        let change = |settings: &mut Settings| {
            settings.warm_until = settings.warm_until.max(Some(until));
            Ok(())
        };
        let branch = self.store().catalog().update_settings(&target, change).await?;
        self.schedule_due_work(&branch);
        let deadline = self.supervisor().options().warm_deadline;
        tokio::time::timeout(deadline, self.supervisor().prewarm(&target)).await.unwrap_or(Ok(()))?;
        self.supervisor().status(&target).await
    }

    /// Starts to empty this host, with no query lost. Branches that are idle stop, and the others are handed over to other
    /// replicas, which also get later wakes. With no other replica, each gets a new writer here, so workers move onto
    /// the program that is installed now.
    pub async fn drain(&self) -> Result<DrainStatus> {
        self.0.drainer.begin().await
    }

    /// How far the drain has got.
    pub fn drain_status(&self) -> DrainStatus {
        self.0.drainer.status()
    }

    /// Ends the drain. Writers that have moved stay where they are.
    pub fn cancel_drain(&self) {
        self.0.drainer.cancel();
    }

    /// Stores a change, and tells the branch's writer.
    pub(super) async fn change_settings(
        &self,
        target: &BranchRef,
        change: impl Fn(&mut Settings) -> Result<()>,
    ) -> Result<Branch> {
        let branch = self.store().catalog().update_settings(target, change).await?;
        self.schedule_due_work(&branch);
        self.supervisor().announce_settings(&branch).await;
        Ok(branch)
    }

    /// Tells the reconciler when the branch expires, and when it is next to be warmed.
    pub(super) fn schedule_due_work(&self, branch: &Branch) {
        let settings = &branch.record().settings;
        for time in
            settings.expires_at.into_iter().chain(self.store().schedule().next_prewarm_check(settings))
        {
            self.0.reconciler.expect(time);
        }
    }
}
