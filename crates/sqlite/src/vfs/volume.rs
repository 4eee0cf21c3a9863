//! What the connections of one branch have in common.

use std::sync::atomic::{AtomicU64, Ordering};

use dormouse_core::{BranchRef, Error, Result, format_size};
use dormouse_writer::{Blocks, BranchSettings};
use tokio::runtime::Handle;

use crate::connection::meter::Accounts;

/// A `VACUUM` has a copy of the database, a journal and its changed pages, each about as large as the file.
const TEMP_SPACE_PER_BYTE: u64 = 3;
/// What a branch has beyond that, however small it must stay.
const MIN_TEMP_SPACE_BYTES: u64 = 64 << 20;
/// A branch with no `max_size` has temporary space as if it were at least this large.
const ASSUMED_SIZE_BYTES: u64 = 1 << 30;

pub(crate) struct Volume {
    pub blocks: Blocks,
    pub target: BranchRef,
    pub settings: BranchSettings,
    pub accounts: Accounts,
    pub runtime: Handle,
    pub max_transaction_bytes: u64,
    /// Changes whenever a commit changes the schema or the page size.
    pub schema_stamp: AtomicU64,
    /// The longest that the file has been under this writer.
    pub longest: AtomicU64,
}

impl Volume {
    /// Whether the branch's settings allow a commit that takes the file from `base_length` to `length`. One that adds no
    /// page is within any size, so that a branch which is too large can shrink.
    pub fn allow(&self, base_length: u64, length: u64) -> Result<()> {
        let target = &self.target;
        let tuning = &self.settings.peek().tuning;
        if let Some(refusal) = crate::error::read_only(target, tuning) {
            return Err(refusal);
        }
        let Some(most) = tuning.max_size_bytes.filter(|most| length > base_length.max(*most)) else {
            return Ok(());
        };
        let message = format!(
            "{target} would outgrow its max_size of {}; delete some rows, or raise that",
            format_size(most)
        );
        Err(Error::sql("SQLITE_FULL", message))
    }

    /// Sets the branch's share of temporary space, for a transaction that has taken the file from `base_length` to `length`.
    pub fn size_temp_space(&self, base_length: u64, length: u64) {
        let (least, length) = match self.settings.peek().tuning.max_size_bytes {
            Some(most) => (most, base_length),
            None => (ASSUMED_SIZE_BYTES, length),
        };
        // The longest, so that a reader of an older state does not take room from a writer.
        let size = self.longest.fetch_max(length, Ordering::Relaxed).max(length).max(least);
        // A journal is a little longer than its pages.
        let share = size.saturating_mul(TEMP_SPACE_PER_BYTE).saturating_add(size / 16 + MIN_TEMP_SPACE_BYTES);
        self.accounts.temp_space.set_share(share);
    }
}
