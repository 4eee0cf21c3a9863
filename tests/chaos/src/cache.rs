//! What can happen to a server's disk. The server may be running, so files come and go meanwhile.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::StdRng;

use crate::Result;

const MAX_SMALL_DISK_BYTES: usize = 1 << 20;

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Removes the cache, and says how many files it had.
pub fn wipe(folder: &Path) -> u64 {
    let removed = files(folder).iter().filter(|file| fs::remove_file(file).is_ok()).count();
    let _ = fs::remove_dir_all(folder);
    removed as u64
}

/// Spoils every file in one of four ways, and says how many that was.
pub fn damage(folder: &Path, rng: &mut StdRng) -> u64 {
    let mut damaged = 0;
    let mut previous = Vec::new();
    for file in files(folder) {
        let Some(original) = fs::read(&file).ok().filter(|bytes| !bytes.is_empty()) else { continue };
        let mut bytes = original.clone();
        let at = rng.random_range(0..original.len());
        match rng.random_range(0..4) {
            0 => bytes[at] ^= 1 << rng.random_range(0..8),
            1 => bytes.truncate(at),
            2 => bytes[at..].fill(0),
            _ => bytes = previous,
        }
        damaged += u64::from(fs::write(&file, bytes).is_ok());
        previous = original;
    }
    damaged
}

/// Writes to `disk` until it has no space left.
pub fn fill(disk: &Path) -> Result {
    let filler = fs::File::options().create(true).append(true).open(disk.join("filler"));
    match filler.and_then(|mut file| file.write_all(&vec![0; MAX_SMALL_DISK_BYTES])) {
        Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
        Err(error) => Err(format!("cannot fill {}: {error}", disk.display())),
        Ok(()) => Err(format!("{} is too large to fill; give --small-disk under 1 MiB", disk.display())),
    }
}
