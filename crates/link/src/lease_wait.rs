//! Watching a branch's record until its lease has another holder, or none.

use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result};
use dormouse_store::{LeaseConflict, Purpose, Store, StoreExt};
use tokio::time::sleep;

/// The longest wait between two reads of a record. A holder may release long before its lease runs out.
const LONGEST_POLL: Duration = Duration::from_millis(250);

/// The waits between reads of a record: 10 ms, doubling up to [`LONGEST_POLL`].
pub(crate) fn poll_intervals() -> impl FnMut() -> Duration {
    let mut pause = Duration::from_millis(5);
    move || {
        pause = (pause * 2).min(LONGEST_POLL);
        pause
    }
}

/// As [`Peers::follow`](crate::Peers::follow), for a caller that can reach nobody.
pub async fn wait_for_lease(store: &Store, mut held: LeaseConflict) -> Result<()> {
    loop {
        let serves_elsewhere = serves_elsewhere(store, &held)?;
        let out_of_reach = || serves_elsewhere.then(|| "this host makes no links".to_owned());
        let Some(next) = next_holder(store, &held, out_of_reach).await? else { return Ok(()) };
        held = next;
    }
}

/// Whether the holder is another process's writer. It fails for one that gives no endpoint.
pub(crate) fn serves_elsewhere(store: &Store, held: &LeaseConflict) -> Result<bool> {
    let serves_elsewhere = held.purpose == Purpose::Serve && held.holder != store.leases().holder();
    if serves_elsewhere && held.endpoint.is_none() {
        return Err(dormouse_store::Error::Held(Box::new(held.clone())).into());
    }
    Ok(serves_elsewhere)
}

/// Reads the record until the lease has another holder, or none. `out_of_reach` says why the holder cannot be
/// reached, if so.
pub(crate) async fn next_holder(
    store: &Store,
    first: &LeaseConflict,
    out_of_reach: impl Fn() -> Option<String>,
) -> Result<Option<LeaseConflict>> {
    let mut pause = poll_intervals();
    let mut free_in = first.free_in;
    let mut renewals_at_failure = None;
    loop {
        sleep(pause().min(free_in)).await;
        let failure = out_of_reach();
        let branch = store.find(&first.target).await?;
        let held = match store.leases().conflict(&branch, Purpose::Serve).await? {
            Some(held) if held.nonce == first.nonce => held,
            next => return Ok(next),
        };
        // Only a renewal that came after a failure shows that the failure was not the holder's death.
        match failure {
            Some(cause) if *renewals_at_failure.get_or_insert(held.renewals) != held.renewals => {
                return Err(unreachable(&held, &cause));
            }
            Some(_) => {}
            None => renewals_at_failure = None,
        }
        free_in = held.free_in;
    }
}

pub(crate) fn unreachable(held: &LeaseConflict, cause: &str) -> Error {
    let LeaseConflict { target, holder, endpoint, .. } = held;
    let message = format!(
        "{target} is held by {holder}, which is alive but cannot be reached at {} ({cause}); check that host's \
         advertise_url, or use that host",
        endpoint.as_deref().unwrap_or("any address")
    );
    Error::new(ErrorCode::HeldElsewhere, message)
}
