//! Appending to the log: one entry at a time, each created only if its position is free.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dormouse_core::{Epoch, boxed};
use object_store::PutMode;

use crate::io::{Put, Urgency, paths};
use crate::record::{BranchRecord, Point};
use crate::timeline::log::entry;
use crate::timeline::{Commit, Log};
use crate::{Error, Result};

/// Extends a log under one epoch, one entry at a time.
pub struct Appender {
    log: Log,
    epoch: Epoch,
    position: u64,
    /// Where its lease finds `position`, to report it.
    log_end: Arc<AtomicU64>,
    head: Point,
    /// The entry that was sent and is not settled. Only these bytes may go to its position.
    pending: Option<Pending>,
}

struct Pending {
    bytes: Bytes,
    head: Point,
    tries: u32,
}

/// The settled outcome of an append.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appended {
    /// The commits are durable, and every later writer starts with them.
    Durable,
    /// Another epoch has the position. The commits are in no history.
    Rejected,
    /// Another epoch has the position, but an earlier try may have been there first, and been adopted
    /// and collected since.
    Unknown,
}

impl Appender {
    pub(crate) fn new(log: Log, epoch: Epoch, position: u64, head: Point, log_end: Arc<AtomicU64>) -> Self {
        Self { log, epoch, position, log_end, head, pending: None }
    }

    /// The first position that is not known to be taken.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Makes `commits` the next entry, and returns its size. Then [`send`](Self::send) until it is settled.
    ///
    /// # Panics
    /// If the last entry is not durable, or the commits do not follow it.
    pub fn begin(&mut self, commits: &[Commit]) -> u64 {
        assert!(self.pending.is_none() && !commits.is_empty(), "one entry at a time, and never an empty one");
        let head = commits.iter().fold(self.head, |head, commit| {
            assert_eq!(commit.point.lsn, head.lsn.next(), "LSNs are contiguous");
            commit.point
        });
        let bytes = entry::encode(self.log.home.timeline, self.position, self.epoch, commits);
        let size = bytes.len() as u64;
        self.pending = Some(Pending { bytes, head, tries: 0 });
        size
    }

    /// Goes on after the large commit at `point`, which the record has.
    ///
    /// # Panics
    /// If the last entry is not durable, or `point` does not follow it.
    pub fn skip(&mut self, point: Point) {
        assert!(self.pending.is_none() && point.lsn == self.head.lsn.next(), "LSNs are contiguous");
        self.head = point;
    }

    /// Sends the entry once. An error settles nothing, and neither does dropping the future: the entry
    /// may land at any time.
    ///
    /// # Panics
    /// If no entry was begun.
    #[boxed]
    pub async fn send(&mut self) -> Result<Appended> {
        Urgency::Commit.apply_to(self.put_pending()).await
    }

    async fn put_pending(&mut self) -> Result<Appended> {
        let pending = self.pending.as_mut().expect("an entry was begun");
        pending.tries += 1;
        let key = self.log.key(self.position);
        let head = pending.head;
        let first_try = pending.tries == 1;
        let put = self.log.timelines.objects.put(&key, pending.bytes.clone(), PutMode::Create).await;
        if !matches!(put, Ok(Put::Stored(_))) {
            let Some((entry, _)) = self.log.get(self.position).await? else {
                return Err(put.err().unwrap_or_else(|| Error::Contended(key.to_string())));
            };
            if entry.epoch != self.epoch {
                let certain = first_try && put.is_ok() && self.is_first_occupant().await;
                return Ok(if certain { Appended::Rejected } else { Appended::Unknown });
            }
        }
        self.position += 1;
        self.log_end.store(self.position, Ordering::Relaxed);
        self.head = head;
        self.pending = None;
        Ok(Appended::Durable)
    }

    /// Whether nothing can have been collected from our position. A store's client repeats a write by
    /// itself, so even one refusal may follow a try that landed.
    async fn is_first_occupant(&self) -> bool {
        let stored = self.log.timelines.records.load::<BranchRecord>(paths::branch(&self.log.target())).await;
        let record = stored.ok().and_then(|stored| stored.value);
        record.is_some_and(|record| {
            record.timeline == self.log.home.timeline && record.manifest.floor <= self.position
        })
    }
}
