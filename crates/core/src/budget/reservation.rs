//! What one piece of work holds of a budget.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Account, Resource};
use crate::{ErrorCode, Result, heap};

/// The ledger hears only of whole steps of this size, so small work never takes its lock.
pub const STEP_BYTES: u64 = 16 << 10;
/// How often a wait looks for room. To be told would cost something at every release, and waits are rare.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Some bytes of an [`Account`]. Dropping it gives them back.
#[derive(Debug)]
pub struct Reservation {
    account: Account,
    bytes: u64,
}

fn counted(bytes: u64) -> u64 {
    bytes - bytes % STEP_BYTES
}

impl Reservation {
    pub(super) fn new(account: Account) -> Self {
        Self { account, bytes: 0 }
    }

    /// How much it holds.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whose it is.
    pub fn account(&self) -> &Account {
        &self.account
    }

    /// Holds `bytes` in all, or fails and is unchanged: as `too_large` if its account could never have that much, and
    /// otherwise as `overloaded`.
    pub fn try_resize(&mut self, bytes: u64) -> Result<()> {
        let more = counted(bytes).saturating_sub(counted(self.bytes));
        if more == 0 {
            self.resize(bytes);
            return Ok(());
        }
        let account = &*self.account.0;
        let mut ledger = account.budget.0.ledger.lock();
        if let Err(bound) = ledger.check(account, more) {
            drop(ledger);
            return Err(account.refusal(bound, self.bytes, counted(bytes)));
        }
        ledger.add(account, more);
        self.bytes = bytes;
        Ok(())
    }

    /// As [`try_resize`](Self::try_resize), but it waits for room for as long as `patience`.
    pub async fn resize_within(&mut self, bytes: u64, patience: Duration) -> Result<()> {
        let began = Instant::now();
        loop {
            match self.try_resize(bytes) {
                Err(error) if error.code() == ErrorCode::Overloaded && began.elapsed() < patience => {
                    sleep(LOOK_EVERY).await;
                }
                done => return done,
            }
        }
    }

    /// Holds `bytes` in all, even beyond every bound. That is for what is in use already, and cannot be refused.
    pub fn resize(&mut self, bytes: u64) {
        let before = counted(self.bytes);
        let after = counted(bytes);
        self.bytes = bytes;
        let account = &*self.account.0;
        let budget = &account.budget.0;
        if after > before {
            budget.ledger.lock().add(account, after - before);
        } else if after < before {
            let large_fall = budget.ledger.lock().subtract(account, before - after);
            if let (Some(bytes), Resource::Memory) = (large_fall, budget.resource) {
                heap::note_freed(bytes);
            }
        }
    }

    /// Moves `bytes` of it to a reservation of their own.
    pub fn split_off(&mut self, bytes: u64) -> Self {
        // The new one is counted first, so that nobody else can take the room in between.
        let mut part = self.account.reservation();
        part.resize(bytes);
        self.resize(self.bytes - bytes);
        part
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
