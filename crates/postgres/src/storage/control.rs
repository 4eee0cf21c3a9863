//! PostgreSQL's control file. The few fields that are used here have had their places since version 11.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::machine::{Folder, on_disk};

pub(super) const PATH: &str = "global/pg_control";
pub(super) const FILE_BYTES: usize = 8192;
/// All of the file's fields are in this many bytes.
const USED_BYTES: usize = 512;
const STATE: usize = 16;
const CHECKPOINT: usize = 32;
const REDO: usize = 40;
const SHUT_DOWN: u32 = 1;
const IN_PRODUCTION: u32 = 6;

#[derive(Clone)]
pub(crate) struct Control {
    pub(super) bytes: Vec<u8>,
    checksum_at: usize,
}

impl Control {
    /// Reads a folder's control file, off the runtime's threads.
    pub async fn of(folder: &Arc<Folder>) -> dormouse_core::Result<Self> {
        let folder = folder.clone();
        on_disk(move || Self::read(folder.path())).await
    }

    /// A running server may be writing the file, so a torn read is repeated.
    pub fn read(folder: &Path) -> io::Result<Self> {
        for _ in 0..16 {
            if let Some(control) = Self::parse(&std::fs::read(folder.join(PATH))?) {
                return Ok(control);
            }
        }
        Err(io::Error::other("pg_control is damaged"))
    }

    /// The checksum follows the last field, so its place differs between versions, and is searched for.
    pub(super) fn parse(file: &[u8]) -> Option<Self> {
        let bytes = file.get(..USED_BYTES)?.to_vec();
        let is_checksum = |at: &usize| bytes[*at..at + 4] == crc32c::crc32c(&bytes[..*at]).to_ne_bytes();
        Some(Self { checksum_at: (200..USED_BYTES).step_by(4).find(is_checksum)?, bytes })
    }

    pub fn is_shut_down(&self) -> bool {
        self.bytes[STATE..STATE + 4] == SHUT_DOWN.to_ne_bytes()
    }

    /// Where the last checkpoint's record starts.
    pub fn checkpoint(&self) -> u64 {
        self.position(CHECKPOINT)
    }

    /// Where replay starts.
    pub fn redo(&self) -> u64 {
        self.position(REDO)
    }

    fn position(&self, at: usize) -> u64 {
        u64::from_ne_bytes(self.bytes[at..at + 8].try_into().expect("it is 8 bytes"))
    }

    /// Makes the file say that its server crashed. A server that was shut down ignores all later WAL.
    pub(super) fn ask_for_replay(&mut self) {
        self.bytes[STATE..STATE + 4].copy_from_slice(&IN_PRODUCTION.to_ne_bytes());
        let checksum = crc32c::crc32c(&self.bytes[..self.checksum_at]);
        self.bytes[self.checksum_at..self.checksum_at + 4].copy_from_slice(&checksum.to_ne_bytes());
    }
}
