//! Fencing a branch's writer, before a delete or a reset.

use std::time::Duration;

use dormouse_core::boxed;

use crate::catalog::{Catalog, Hooks};
use crate::conflict::Purpose;
use crate::io::paths;
use crate::lease::{Claim, HeldLease};
use crate::record::{Branch, BranchExt};
use crate::timeline::Log;
use crate::{Error, Result};

/// How long a delete or a reset keeps writers out. If it takes longer, it may have to start again.
const FENCE_TTL: Duration = Duration::from_secs(5);
/// How often one that waits for another looks again.
const FENCE_POLL: Duration = Duration::from_millis(50);
/// How long it waits in all. A lease may claim any length, and its holder may renew it.
const MAX_FENCE_WAIT: Duration = Duration::from_secs(30);

/// A branch whose log can no longer grow, for as long as its record stays as it is.
pub(crate) struct FencedBranch {
    pub branch: Branch,
    /// None if the branch was clean, so that no lease was needed.
    held: Option<HeldLease>,
}

impl FencedBranch {
    /// Lets writers in again, if nothing came of it.
    pub async fn release(self) {
        if let Some(held) = self.held {
            // Otherwise the lease runs out.
            let _ = held.release(None, false).await;
        }
    }
}

impl Catalog {
    /// Fences the branch's writer, even a paused one elsewhere. None if the record changed meanwhile.
    ///
    /// `unread` goes on even if the log is damaged.
    #[boxed]
    pub(crate) async fn fence_writer(
        &self,
        mut branch: Branch,
        hooks: &dyn Hooks,
        unread: bool,
    ) -> Result<Option<FencedBranch>> {
        let target = branch.target().clone();
        // An undelete keeps the timeline, and changes only the id.
        let identity = |branch: &Branch| (branch.record().id, branch.record().timeline);
        let deadline = self.env.monotonic() + MAX_FENCE_WAIT;
        while let Some(conflict) = self.leases.conflict(&branch, Purpose::Manage).await? {
            if self.env.monotonic() > deadline {
                return Err(Error::Held(Box::new(conflict)));
            }
            tokio::time::sleep(FENCE_POLL).await;
            match Branch::of(&target, self.records.load(paths::branch(&target)).await?) {
                Some(fresh) if identity(&fresh) == identity(&branch) => branch = fresh,
                _ => return Ok(None),
            }
        }
        if branch.record().clean {
            return Ok(Some(FencedBranch { branch, held: None }));
        }
        let endpoint = self.leases.live_writer(&branch).await?.and_then(|lease| lease.endpoint);
        let (mut held, was_clean) =
            match self.leases.take(branch, &Claim::new(Purpose::Manage, FENCE_TTL)).await {
                Err(Error::Held(_) | Error::Fenced(_)) => return Ok(None),
                taken => taken?,
            };
        let fencing = held.clone();
        let fence = async {
            // Only now, so that no client can wake the branch in between.
            hooks.evict(&target, fencing.record().timeline, endpoint.as_deref()).await;
            match fencing.recover(was_clean).await {
                Err(Error::Corrupt { .. } | Error::NewerFormat { .. }) if unread => {
                    Log::new(&self.timelines, &target, fencing.record()).fence_unread(fencing.record()).await
                }
                recovered => recovered.map(drop),
            }
        };
        match held.keep_alive(fence).await {
            Ok(()) => Ok(Branch::of(&target, held.stored().clone())
                .map(|branch| FencedBranch { branch, held: Some(held) })),
            Err(error) => match held.release_after(error).await {
                Error::Fenced(_) => Ok(None),
                error => Err(error),
            },
        }
    }
}
