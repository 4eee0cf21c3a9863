//! Taking the reconciler's lease, keeping it, and standing by without it.

use std::sync::Arc;
use std::time::Duration;

use dormouse_store::{Election, Leadership};
use tokio::time::{sleep, timeout};

use super::{Shared, survive};

/// How long a shutdown waits to give the lease back.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// Leads whenever it can, until the reconciler is shut down.
pub(super) async fn stand(shared: Arc<Shared>) {
    let (mut closing, mut held) = (shared.closing.subscribe(), None);
    tokio::select! {
        biased;
        _ = closing.wait_for(|closing| *closing) => {}
        () = take_turns(&shared, &mut held) => {}
    }
    if let Some(leadership) = held {
        let _ = timeout(RELEASE_TIME, survive("reconciler's release", leadership.release())).await;
    }
}

async fn take_turns(shared: &Shared, held: &mut Option<Box<Leadership>>) {
    if shared.options.single_replica {
        return shared.lead().await;
    }
    let ttl = shared.options.lease_ttl;
    loop {
        let wait = match survive("reconciler's election", shared.store.elect(ttl)).await {
            Some(Election::Won(leadership)) => {
                tracing::info!("this replica is now the reconciler");
                tokio::select! {
                    biased;
                    () = keep(shared, held.insert(leadership)) => {}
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
async fn keep(shared: &Shared, leadership: &mut Leadership) {
    let (env, ttl) = (shared.store.env(), shared.options.lease_ttl);
    let mut renew_at = leadership.valid_until() - ttl + ttl / 3;
    loop {
        let ends_at = leadership.valid_until();
        sleep(renew_at.min(ends_at).saturating_sub(env.monotonic())).await;
        let left = ends_at.saturating_sub(env.monotonic());
        if left.is_zero() {
            return;
        }
        // One request that hangs must leave time for another.
        renew_at = match timeout(left.min(ttl / 3), survive("reconciler's renewal", leadership.renew())).await
        {
            Ok(Some(true)) => leadership.valid_until() - ttl + ttl / 3,
            Ok(Some(false)) => return,
            Ok(None) | Err(_) => env.monotonic() + ttl / 30,
        };
    }
}
