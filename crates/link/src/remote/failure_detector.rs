//! Asking the store about a writer that cannot be heard.

use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_store::{Branch, BranchExt, LeaseConflict, Purpose, Store, StoreExt};
use dormouse_writer::Exit;
use tokio::time::{Instant, sleep, timeout};

use super::shared::Shared;
use super::state::Ending;
use crate::lease_wait;
use crate::messages::Status;

/// How long to try to clear a lease that has run out.
const CLEAR_TIME: Duration = Duration::from_secs(1);

/// Reads the writer's record until that shows it gone, or until a `lease_ttl` has passed.
pub(super) async fn until_lost(shared: &Shared, writer: &Status) -> (Ending, Exit) {
    let store = &shared.dialer.store;
    let target = &shared.target;
    let failed = |code, what: &str| {
        (
            Ending::Presumed,
            Exit::Failed(Error::new(code, format!("the writer of {target} {what}; try again"))),
        )
    };
    let deadline = Instant::now() + writer.lease_ttl;
    let mut pause = lease_wait::poll_intervals();
    let mut last_renewal = None;
    loop {
        let mut free_in = Duration::MAX;
        match look(store, target).await {
            Err(error) if Instant::now() >= deadline => {
                return (Ending::Presumed, Exit::Failed(error.into()));
            }
            Err(_) => {}
            Ok(None) => return failed(ErrorCode::Fenced, "was deleted"),
            Ok(Some((branch, held))) => {
                let record = branch.record();
                if (record.timeline, record.epoch) != (writer.timeline, writer.epoch) {
                    return failed(ErrorCode::Fenced, "was replaced");
                }
                let held = match held {
                    None if record.clean => return (Ending::Presumed, Exit::Released),
                    None => {
                        // Otherwise the host that wakes it next would watch the lease run out once more.
                        let _ = timeout(CLEAR_TIME, store.leases().clear_lapsed(branch)).await;
                        let how = store
                            .leases()
                            .cause_of_end(&writer.holder)
                            .map(|cause| format!("ended ({cause})"));
                        return failed(
                            ErrorCode::Crashed,
                            how.as_deref().unwrap_or("died, or was silent until its lease ran out"),
                        );
                    }
                    Some(held) => held,
                };
                let renewal = (held.nonce, held.renewals);
                let has_renewed = last_renewal.replace(renewal).is_some_and(|last| last != renewal);
                if has_renewed && Instant::now() >= deadline {
                    return (
                        Ending::LeftRunning,
                        Exit::Failed(lease_wait::unreachable(&held, "it does not answer")),
                    );
                }
                free_in = held.free_in;
            }
        }
        sleep(pause().min(free_in)).await;
    }
}

/// The branch, and the lease that stands in a wake's way.
async fn look(
    store: &Store,
    target: &BranchRef,
) -> dormouse_store::Result<Option<(Branch, Option<LeaseConflict>)>> {
    let Some(branch) = store.records().branch(target).await? else { return Ok(None) };
    let held = store.leases().conflict(&branch, Purpose::Serve).await?;
    Ok(Some((branch, held)))
}
