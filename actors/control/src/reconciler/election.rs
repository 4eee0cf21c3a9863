//! Taking the reconciler's lease, keeping it, and standing by without it.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode};
use dormouse_store::{Election, Leadership, StoreExt};
use tokio::time::{sleep, timeout};

use super::Shared;
use crate::errors::log_failure;

/// How long a shutdown waits to give the lease back.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// Leads whenever it can, until the reconciler is shut down.
pub(super) async fn campaign(shared: Arc<Shared>) {
    let mut failure = shared.campaign.lock().await;
    let mut closing = shared.closing.subscribe();
    let mut held = None;
    tokio::select! {
        biased;
        _ = closing.wait_for(|closing| *closing) => {}
        () = lead_or_stand_by(&shared, &mut held) => {}
    }
    if let Some(leadership) = held {
        let release = log_failure("reconciler's release", leadership.release());
        if !matches!(timeout(RELEASE_TIMEOUT, release).await, Ok(Some(()))) {
            let message = "the store did not take the reconciler's lease back; another replica takes it once it runs out";
            *failure = Some(Error::new(ErrorCode::Unavailable, message));
        }
    }
}

async fn lead_or_stand_by(shared: &Shared, held: &mut Option<Box<Leadership>>) {
    if shared.options.single_replica {
        return shared.lead().await;
    }
    let ttl = shared.options.lease_ttl;
    loop {
        let wait = match log_failure("reconciler's election", shared.store.cluster().elect(ttl)).await {
            Some(Election::Won(leadership)) => {
                tracing::info!("this replica is now the reconciler");
                tokio::select! {
                    biased;
                    () = keep_renewing(shared, held.insert(leadership)) => {}
                    () = shared.lead() => {}
                }
                tracing::warn!("this replica lost the reconciler's lease, and stands by");
                *held = None;
                ttl
            }
            Some(Election::Lost(free_in)) => {
                shared.ready.send_replace(true);
                free_in
            }
            None => ttl,
        };
        sleep(wait.clamp(Duration::from_millis(1), ttl / 10)).await;
    }
}

/// Renews the lease, and returns as soon as it is taken or runs out.
async fn keep_renewing(shared: &Shared, leadership: &mut Leadership) {
    let env = shared.store.env();
    let ttl = shared.options.lease_ttl;
    let mut renew_at = leadership.valid_until() - ttl + ttl / 3;
    loop {
        let ends_at = leadership.valid_until();
        sleep(renew_at.min(ends_at).saturating_sub(env.monotonic())).await;
        let left = ends_at.saturating_sub(env.monotonic());
        if left.is_zero() {
            return;
        }
        // One request that hangs must leave time for another.
        renew_at =
            match timeout(left.min(ttl / 3), log_failure("reconciler's renewal", leadership.renew())).await {
                Ok(Some(true)) => leadership.valid_until() - ttl + ttl / 3,
                Ok(Some(false)) => return,
                Ok(None) | Err(_) => env.monotonic() + ttl / 30,
            };
    }
}
