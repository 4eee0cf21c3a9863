//! How much memory and temporary space one connection holds.

use dormouse_core::Result;
use dormouse_core::budget::{Account, Reservation};
use dormouse_core::temp_files::TempFilePermit;
use parking_lot::Mutex;

/// A branch's or an import's parts of the host's budgets.
#[derive(Clone)]
pub(crate) struct Accounts {
    pub memory: Account,
    pub temp_space: Account,
}

/// Each kind is one reservation, so that a statement which could never fit is told so.
pub(crate) struct Meter {
    /// SQLite's allocations, changed pages, small temporary files, and rows that are being gathered.
    memory: Mutex<Reservation>,
    temp_space: Mutex<Reservation>,
}

impl Meter {
    pub fn new(accounts: &Accounts) -> Self {
        Self {
            memory: accounts.memory.reservation().into(),
            temp_space: accounts.temp_space.reservation().into(),
        }
    }

    pub fn memory(&self) -> u64 {
        self.memory.lock().bytes()
    }

    pub fn take_memory(&self, bytes: u64) -> Result<()> {
        let mut memory = self.memory.lock();
        let wanted = memory.bytes() + bytes;
        memory.try_resize(wanted)
    }

    /// For what cannot be refused.
    pub fn overdraw_memory(&self, bytes: u64) {
        let mut memory = self.memory.lock();
        let wanted = memory.bytes() + bytes;
        memory.resize(wanted);
    }

    pub fn free_memory(&self, bytes: u64) {
        let mut memory = self.memory.lock();
        let left = memory.bytes() - bytes;
        memory.resize(left);
    }

    /// For what leaves the connection.
    pub fn pass_on_memory(&self, bytes: u64) -> Reservation {
        self.memory.lock().split_off(bytes)
    }

    pub fn temp_space(&self) -> u64 {
        self.temp_space.lock().bytes()
    }

    pub fn take_temp_file(&self) -> Result<TempFilePermit> {
        TempFilePermit::take(&self.temp_space.lock().account().owner().db)
    }

    pub fn take_temp_space(&self, bytes: u64) -> Result<()> {
        let mut temp_space = self.temp_space.lock();
        let wanted = temp_space.bytes() + bytes;
        temp_space.try_resize(wanted)
    }

    pub fn free_temp_space(&self, bytes: u64) {
        let mut temp_space = self.temp_space.lock();
        let left = temp_space.bytes() - bytes;
        temp_space.resize(left);
    }
}
