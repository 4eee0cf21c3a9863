//! How long a statement may run.

use std::time::{Duration, Instant};

use dormouse_core::{Error, format_duration};

/// A statement whose time [grows](Timeout::growing) gets its limit again for each this much that it reads or writes.
const BYTES_PER_LIMIT: f64 = (64 << 20) as f64;
/// A `VACUUM` writes three times what it reads. What a statement writes beyond that, it has made up, and may go on making
/// up for ever. So only this much of it earns time.
const WRITTEN_PER_BYTE_READ: u64 = 3;
const MAX_MADE_UP_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Timeout {
    began: Instant,
    limit: Duration,
    grows: bool,
    /// The most that the statement has had in temporary files, which is where a large transaction's pages go.
    written: u64,
    /// How much of the database it has read. Reading it all again earns nothing.
    read: u64,
    /// The database's length at its first read. Reading what it has added earns nothing either.
    file_length: Option<u64>,
    /// What its commit has to upload.
    uploaded: u64,
}

impl Timeout {
    /// Ends `limit` from now.
    pub fn fixed(limit: Duration) -> Self {
        Self {
            began: Instant::now(),
            limit,
            grows: false,
            written: 0,
            read: 0,
            file_length: None,
            uploaded: 0,
        }
    }

    /// The same for a statement that may be a migration, whose honest time follows the size of its database.
    pub fn growing(limit: Duration) -> Self {
        Self { grows: true, ..Self::fixed(limit) }
    }

    pub fn limit(&self) -> Duration {
        self.limit
    }

    pub fn note_written(&mut self, bytes: u64) {
        self.written = self.written.max(bytes);
    }

    pub fn note_read(&mut self, bytes: u64, file_length: u64) {
        self.read = (self.read + bytes).min(*self.file_length.get_or_insert(file_length));
    }

    pub fn note_upload(&mut self, bytes: u64) {
        self.uploaded = bytes;
    }

    /// Leaves `pause` out of the statement's time.
    pub fn excuse(&mut self, pause: Duration) {
        self.began += pause;
    }

    pub fn left(&self) -> Duration {
        self.allowed().saturating_sub(self.began.elapsed())
    }

    fn allowed(&self) -> Duration {
        let written = self.written.min(WRITTEN_PER_BYTE_READ * self.read + MAX_MADE_UP_BYTES);
        let bytes = if self.grows { self.read + written.max(self.uploaded) } else { 0 };
        let earned = self.limit.as_secs_f64() * bytes as f64 / BYTES_PER_LIMIT;
        self.limit.saturating_add(Duration::try_from_secs_f64(earned).unwrap_or(Duration::MAX))
    }

    pub fn error(&self) -> Error {
        let allowed = format_duration(Duration::from_secs(self.allowed().as_secs()).max(self.limit));
        let message =
            format!("the statement ran for more than {allowed}; make it do less, or raise statement_timeout");
        Error::sql("SQLITE_INTERRUPT", message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_writer_earns_time_and_only_for_what_it_has_not_read_or_filled_before() {
        const MINUTE: Duration = Duration::from_secs(60);
        for (mut timeout, minutes) in [(Timeout::fixed(MINUTE), 1), (Timeout::growing(MINUTE), 6)] {
            for _ in 0..100 {
                timeout.note_read(64 << 20, 128 << 20);
                timeout.note_written(192 << 20);
            }
            assert_eq!(timeout.left().as_secs().div_ceil(60), minutes);
        }
    }

    #[test]
    fn a_statement_that_makes_up_rows_without_end_earns_only_so_much() {
        let mut timeout = Timeout::growing(Duration::from_secs(30));
        for gibibytes in 0..100 {
            timeout.note_read(1 << 30, gibibytes << 30);
            timeout.note_written(gibibytes << 30);
        }
        assert!(timeout.error().message().contains("more than 2m30s"), "{}", timeout.error());
    }
}
