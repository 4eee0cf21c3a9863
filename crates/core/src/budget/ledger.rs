//! Who uses how much of a budget, who may have more, and what the others are told.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use super::siblings::{Siblings, Usage};
use super::{AccountState, Priority, Resource};
use crate::heap::WORTH_A_TRIM_BYTES;
use crate::{DatabaseName, Error, ErrorCode, format_size};

/// A database that uses no more than this, or than a 64th of the budget, may have of its last eighth.
const SMALL_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub(super) struct Ledger {
    used: u64,
    /// The most that was used since the last large fall.
    peak: u64,
    by_database: HashMap<(DatabaseName, Priority), u64>,
    pub siblings: Option<Siblings>,
}

/// The bound that is in the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bound {
    Branch,
    Database,
    Server,
}

impl Ledger {
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Whether `account` may have `bytes` more.
    pub fn check(&self, account: &AccountState, bytes: u64) -> Result<(), Bound> {
        let total = account.budget.total();
        let here = self.by_database.get(&account.database()).copied().unwrap_or(0);
        let elsewhere = match &self.siblings {
            Some(siblings) if siblings.is_step_between(here, here.saturating_add(bytes)) => {
                siblings.usage(&account.owner.db)
            }
            _ => Usage::default(),
        };
        let of_database = (here + elsewhere.of_database).saturating_add(bytes);
        let is_small = of_database <= SMALL_BYTES.min(total / 64);
        let server_limit = match account.priority {
            _ if is_small => total,
            Priority::Normal => total - total / 8,
            Priority::Low => total / 2,
        };
        if account.used.load(Ordering::Relaxed).saturating_add(bytes) > account.share() {
            Err(Bound::Branch)
        } else if of_database > account.database_limit() {
            Err(Bound::Database)
        } else if self.used + elsewhere.in_all + bytes > server_limit {
            Err(Bound::Server)
        } else {
            Ok(())
        }
    }

    pub fn add(&mut self, account: &AccountState, bytes: u64) {
        account.used.fetch_add(bytes, Ordering::Relaxed);
        self.change_database(account, |before| before + bytes);
        self.used += bytes;
        self.peak = self.peak.max(self.used);
    }

    /// Gives how far its use has now fallen from its peak, if that is far. Small work that comes and goes never counts.
    pub fn subtract(&mut self, account: &AccountState, bytes: u64) -> Option<u64> {
        account.used.fetch_sub(bytes, Ordering::Relaxed);
        self.change_database(account, |before| before - bytes);
        self.used -= bytes;
        let fall = self.peak - self.used;
        if fall < WORTH_A_TRIM_BYTES {
            return None;
        }
        self.peak = self.used;
        Some(fall)
    }

    fn change_database(&mut self, account: &AccountState, change: impl FnOnce(u64) -> u64) {
        let of_database = self.by_database.entry(account.database()).or_default();
        let before = *of_database;
        let after = change(before);
        *of_database = after;
        if after == 0 {
            self.by_database.remove(&account.database());
        }
        if let Some(siblings) = &mut self.siblings
            && siblings.is_step_between(before, after)
        {
            siblings.publish(&account.owner.db, after);
        }
    }
}

impl AccountState {
    fn database(&self) -> (DatabaseName, Priority) {
        (self.owner.db.clone(), self.priority)
    }

    fn share(&self) -> u64 {
        self.share.load(Ordering::Relaxed)
    }

    /// A `VACUUM` needs three times its database in temporary space, so one database may have more of that.
    fn database_limit(&self) -> u64 {
        let quarter = self.budget.total() / 4;
        let limit = match self.budget.0.resource {
            Resource::Memory => 2 * quarter,
            Resource::TempSpace => 3 * quarter,
        };
        if self.priority == Priority::Low { limit / 2 } else { limit }
    }

    pub(super) fn limit(&self) -> u64 {
        self.share().min(self.database_limit())
    }

    /// The error for one piece of work that has `held`, needs `bytes` in all, and has met `bound`.
    pub(super) fn refusal(&self, bound: Bound, held: u64, bytes: u64) -> Error {
        let owner = &self.owner;
        let (resource, setting, larger_share) = match self.budget.0.resource {
            Resource::Memory => ("memory", "memory_budget", "scale it to a larger profile"),
            Resource::TempSpace => ("temporary space", "temp_budget", "give it a larger max_size"),
        };
        // Idle connections always hold a little, so work that grows without end is stopped just short of the limit.
        if bytes > self.limit() || held > self.limit() - self.limit() / 16 {
            let limit = rounded(self.limit());
            let cure = if self.limit() == self.share() { larger_share } else { &format!("raise {setting}") };
            let message = format!(
                "that does not fit in the {limit} of {resource} that {owner} may use; do less at a time, or {cure}"
            );
            return Error::new(ErrorCode::TooLarge, message);
        }
        let message = match bound {
            Bound::Branch => {
                format!(
                    "{owner} is using its {} of {resource}; try again, close its idle streams, or {larger_share}",
                    rounded(self.share())
                )
            }
            Bound::Database => {
                let db = &owner.db;
                format!("{db} is using its part of the server's {resource}; try again, or raise {setting}")
            }
            Bound::Server => format!("the server is short of {resource}; try again, or raise {setting}"),
        };
        Error::new(ErrorCode::Overloaded, message)
    }
}

fn rounded(bytes: u64) -> String {
    const MIB: u64 = 1 << 20;
    format_size(if bytes < MIB { bytes } else { bytes - bytes % MIB })
}
