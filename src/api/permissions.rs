//! What a scoped token may do to a branch as a whole, where that depends on what is stored.

use std::time::Duration;

use dormouse_core::format_duration;
use dormouse_gateway::Grant;
use dormouse_store::{Branch, BranchExt, Store};

use crate::{BranchRef, BranchUpdate, Error, ErrorCode, Result};

/// Checks that the token may export the branch.
pub(super) async fn require_read(store: &Store, target: &BranchRef, grant: &Grant) -> Result<()> {
    grant.require_use(target)?;
    if grant.scope().is_some_and(|scope| scope.role.is_some()) {
        let message = "an export has every row, and this token is bound to a role; use one that is not";
        return Err(Error::new(ErrorCode::Forbidden, message));
    }
    refuse_if_blocked(store, target, grant).await
}

/// Checks that the token may make a branch of `parent`, or reset one to it.
pub(super) async fn require_copy(store: &Store, parent: &BranchRef, grant: &Grant) -> Result<()> {
    grant.require(parent, |scope| parent.branch.is_main() || scope.covers(&parent.branch))?;
    refuse_if_blocked(store, parent, grant).await
}

/// Checks that the token may reset the branch, in its own history or else to its parent's head.
pub(super) async fn require_reset(
    store: &Store,
    target: &BranchRef,
    to_parent: bool,
    grant: &Grant,
) -> Result<()> {
    if grant.scope().is_none() {
        return Ok(());
    }
    let branch = store.find(target).await?;
    require_removal(&branch, grant)?;
    match branch.record().parent.as_ref().filter(|_| to_parent) {
        Some(parent) => require_copy(store, &target.sibling(parent.branch.clone()), grant).await,
        None => Ok(()),
    }
}

/// Checks that the token may drop the branch's data. The error does not name a branch that is not the token's own.
pub(super) fn require_removal(branch: &Branch, grant: &Grant) -> Result<()> {
    match grant.scope() {
        None => Ok(()),
        Some(scope) if scope.manages(&branch.target().branch) => {
            let settings = &branch.record().settings;
            // A scratch branch is read-only by its maker's wish, and not by the operator's.
            settings
                .tuning
                .access
                .refusal(branch.target())
                .filter(|_| !settings.is_scratch)
                .map_or(Ok(()), Err)
        }
        Some(_) => Err(Error::new(
            ErrorCode::Forbidden,
            "it has a descendant that this token may not delete; use the admin token",
        )),
    }
}

/// The longest `ttl` that the token may give a branch.
pub(super) fn max_ttl(grant: &Grant) -> Option<Duration> {
    grant.scope()?.max_ttl_ms.map(Duration::from_millis)
}

/// Checks that the token may give these settings to a branch that it manages.
pub(super) fn require_settings(settings: &BranchUpdate, grant: &Grant) -> Result<()> {
    // Any other setting could lift a limit of the parent's, or keep the branch awake at the operator's cost.
    if (BranchUpdate { ttl: None, ..settings.clone() }) != BranchUpdate::default() {
        grant.owned_prefix().map_err(|error| error.context("cannot give a setting other than ttl"))?;
    }
    match max_ttl(grant).zip(settings.ttl) {
        Some((most, asked)) if asked.is_none_or(|asked| asked > most) => {
            let message = format!(
                "this token may give a branch a ttl of {} at most; ask for that",
                format_duration(most)
            );
            Err(Error::new(ErrorCode::Forbidden, message))
        }
        _ => Ok(()),
    }
}

async fn refuse_if_blocked(store: &Store, target: &BranchRef, grant: &Grant) -> Result<()> {
    match grant.scope() {
        Some(_) => store.find(target).await?.record().settings.tuning.access.admit(target),
        None => Ok(()),
    }
}
