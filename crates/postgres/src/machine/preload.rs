//! The libraries in `preload`, as files in memory. Those load even where every writable folder is `noexec`.

use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

pub(crate) struct Library {
    bytes: &'static [u8],
    file: OnceLock<File>,
}

/// For each server. `preload/guard.h` says what it does.
pub(crate) static GUARD: Library = Library::new(include_bytes!(concat!(env!("OUT_DIR"), "/guard.so")));
/// For `initdb`, which then runs as a user that has no name too.
pub(crate) static PASSWD: Library = Library::new(include_bytes!(concat!(env!("OUT_DIR"), "/passwd.so")));

impl Library {
    const fn new(bytes: &'static [u8]) -> Self {
        Self { bytes, file: OnceLock::new() }
    }

    pub(super) fn file(&self) -> io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let mut file = File::from(memfd_create("dormouse", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.write_all(self.bytes)?;
        // Every server inherits it, and none may change it for the others.
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK | SealFlags::SEAL)?;
        Ok(self.file.get_or_init(|| file))
    }
}
