//! Shares a host's memory, or its temporary space, among its tenants.
//!
//! Work holds a [`Reservation`], on the [`Account`] of its branch, in the host's [`Budget`]. A reservation may grow while:
//!
//! - its account stays within its share;
//! - its database stays within a fixed part of the budget, however many branches it has;
//! - the last eighth of the budget stays free, unless its database uses next to nothing.
//!
//! So the one who is over is refused, and nothing is ever taken away from work that has it.

mod ledger;
mod reservation;
mod siblings;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use self::ledger::Ledger;
pub use self::reservation::{Reservation, STEP_BYTES};
use self::siblings::Siblings;
use crate::BranchRef;

/// What a [`Budget`] is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// Memory, but for the caches.
    Memory,
    /// Files in the temporary folder.
    TempSpace,
}

/// How much of a budget an [`Account`] may fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Priority {
    /// For work that runs, and fails without room.
    Normal,
    /// For work that can wait, such as a request that has not been read. It gets half as far, and is counted apart
    /// in its database, so that what is running can always finish.
    Low,
}

/// All that a host has of one resource. Clones share it.
#[derive(Clone)]
pub struct Budget(Arc<Shared>);

struct Shared {
    resource: Resource,
    total: u64,
    ledger: Mutex<Ledger>,
}

impl Budget {
    /// A budget of `total` bytes.
    pub fn new(resource: Resource, total: u64) -> Self {
        Self(Arc::new(Shared { resource, total, ledger: Mutex::default() }))
    }

    /// One in which only the accounts' own shares count.
    pub fn unlimited(resource: Resource) -> Self {
        Self::new(resource, u64::MAX / 4)
    }

    /// From now on it also counts what other processes use, if they have called this with the same folder and name.
    pub fn share_with_siblings(&self, folder: PathBuf, server: &str) {
        self.0.ledger.lock().siblings = Some(Siblings::new(folder, server, self.total()));
    }

    /// Its size.
    pub fn total(&self) -> u64 {
        self.0.total
    }

    /// How much is reserved.
    pub fn used(&self) -> u64 {
        self.0.ledger.lock().used()
    }

    /// A new account, which may use up to `share`.
    pub fn account(&self, owner: &BranchRef, share: u64, priority: Priority) -> Account {
        let budget = self.clone();
        let owner = owner.clone();
        Account(Arc::new(AccountState { budget, owner, priority, share: share.into(), used: 0.into() }))
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Budget").field("total", &self.total()).field("used", &self.used()).finish()
    }
}

/// One branch's use of a [`Budget`]. Clones share it.
#[derive(Clone)]
pub struct Account(Arc<AccountState>);

struct AccountState {
    budget: Budget,
    owner: BranchRef,
    priority: Priority,
    share: AtomicU64,
    /// It changes only under the ledger's lock.
    used: AtomicU64,
}

impl Account {
    /// Whose it is.
    pub fn owner(&self) -> &BranchRef {
        &self.0.owner
    }

    /// Changes its share. What it has reserved already stays.
    pub fn set_share(&self, share: u64) {
        self.0.share.store(share, Ordering::Relaxed);
    }

    /// The most that it could get if nobody else used anything.
    pub fn limit(&self) -> u64 {
        self.0.limit()
    }

    /// A reservation of nothing, yet.
    pub fn reservation(&self) -> Reservation {
        Reservation::new(self.clone())
    }

    /// Whether it could get `bytes` more now.
    pub fn has_room(&self, bytes: u64) -> bool {
        self.0.budget.0.ledger.lock().check(&self.0, bytes).is_ok()
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Account")
            .field("owner", &self.0.owner)
            .field("used", &self.0.used)
            .finish_non_exhaustive()
    }
}
