//! Asking the store about a writer that cannot be heard.

use std::time::Duration;

use dormouse_store::Purpose;
use dormouse_wire::{Error, ErrorCode};
use dormouse_writer::Exit;
use tokio::time::{Instant, sleep, timeout};

use super::{Ending, Shared};
use crate::{Status, peers};

const CLEAR_TIME: Duration = Duration::from_secs(1);

/// Looks at the writer's record until that shows it gone, or until a `lease_ttl` has passed.
pub(super) async fn keep(shared: &Shared, writer: &Status) -> (Ending, Exit) {
    let (store, target) = (&shared.peers.store, &shared.target);
    let failed = |code, what: &str| {
        (
            Ending::Presumed,
            Exit::Failed(Error::new(code, format!("the writer of {target} {what}; try again"))),
        )
    };
    let (patience, mut pause) = (Instant::now() + writer.lease_ttl, peers::pauses());
    let mut last_pulse = None;
    loop {
        let mut free_in = Duration::MAX;
        match store.record(target).await {
            Err(error) if Instant::now() >= patience => {
                return (Ending::Presumed, Exit::Failed(error.into()));
            }
            Err(_) => {}
            Ok(None) => return failed(ErrorCode::Fenced, "was deleted"),
            Ok(Some(branch)) => {
                let record = branch.record();
                if (record.timeline, record.epoch) != (writer.timeline, writer.epoch) {
                    return failed(ErrorCode::Fenced, "was replaced");
                }
                let held = match store.obstacle(&branch, Purpose::Serve) {
                    None if record.clean => return (Ending::Presumed, Exit::Released),
                    None => {
                        // Otherwise the host that wakes it next would watch the lease run out once more.
                        let _ = timeout(CLEAR_TIME, store.clear_lapsed(branch)).await;
                        let how = store.cause_of_end(&writer.holder).map(|cause| format!("ended ({cause})"));
                        return failed(
                            ErrorCode::Crashed,
                            how.as_deref().unwrap_or("died, or was silent until its lease ran out"),
                        );
                    }
                    Some(held) => held,
                };
                let has_renewed = last_pulse.replace(held.pulse).is_some_and(|last| last != held.pulse);
                if has_renewed && Instant::now() >= patience {
                    return (
                        Ending::LeftRunning,
                        Exit::Failed(peers::unreachable(&held, "it does not answer")),
                    );
                }
                free_in = held.free_in;
            }
        }
        sleep(pause().min(free_in)).await;
    }
}
