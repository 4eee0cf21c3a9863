//! Counts requests and steps while they are read. Each takes some twenty times the memory of its JSON, so
//! counting them afterwards is too late.

use std::cell::Cell;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

/// The message of the error that ends a parse which is over its limit.
pub(super) const OVER_LIMIT: &str = "too many items";

thread_local! {
    /// A derived `Deserialize` takes no argument, and a parse never leaves its thread.
    static LEFT: Cell<usize> = const { Cell::new(0) };
}

/// Runs `parse`, which may read this many [`Counted`] items.
pub(super) fn within<T>(items: usize, parse: impl FnOnce() -> T) -> T {
    LEFT.set(items);
    parse()
}

pub(super) struct Counted<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Counted<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        LEFT.set(LEFT.get().checked_sub(1).ok_or_else(|| D::Error::custom(OVER_LIMIT))?);
        T::deserialize(deserializer).map(Self)
    }
}
