//! Waits for what a statement lacked, so that it can run again. It holds no thread, lock or memory meanwhile.

use std::time::Duration;

use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::branch::Branch;
use crate::connection::guard::Shortage;
use crate::threads::pace;

/// How long a wait for memory lasts between two looks.
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// A statement that runs short this often, though there was room each time, is likely in the way of itself.
const MAX_MEMORY_RETRIES: u32 = 8;

/// One request's waits, which end [`Limits::lock_wait`](crate::Limits::lock_wait) after the first began.
#[derive(Default)]
pub(super) struct Waits {
    deadline: Option<Instant>,
    /// Statements that ran again together would run short together.
    first_in_line: Option<OwnedMutexGuard<()>>,
    memory_retries: u32,
}

impl Waits {
    pub fn end_statement(&mut self) {
        self.first_in_line = None;
        self.memory_retries = 0;
    }

    /// False if the statement should fail after all.
    pub async fn wait_for(
        &mut self,
        shortage: Shortage,
        branch: &Branch,
        cancel: &CancellationToken,
    ) -> bool {
        if self.memory_retries == MAX_MEMORY_RETRIES {
            return false;
        }
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + branch.limits.lock_wait);
        let wait = async {
            match shortage {
                Shortage::Seat => {
                    // It must not keep others from memory while it uses none.
                    self.first_in_line = None;
                    pace::take_seat(branch.threads.seat().await);
                }
                Shortage::Memory => {
                    if self.first_in_line.is_none() {
                        self.first_in_line = Some(branch.memory_line.clone().lock_owned().await);
                    }
                    tokio::time::sleep(LOOK_EVERY * 2_u32.pow(self.memory_retries)).await;
                    self.memory_retries += 1;
                    // How much it needs is not known, so it waits for a good part of what it could ever have.
                    while !branch.memory.has_room(branch.memory.limit() / 2) {
                        tokio::time::sleep(LOOK_EVERY).await;
                    }
                }
            }
        };
        Instant::now() < deadline
            && cancel.run_until_cancelled(timeout_at(deadline, wait)).await == Some(Ok(()))
    }
}
