//! Data directories on local disk: those in use, and those that are parked for a later wake.
//!
//! Each has a name that is never used again, and whoever uses one has its `flock`. Servers inherit that, so a
//! folder is not free before the last of their processes has ended. Nobody ever waits for a lock.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dormouse_store::Env;
use tempfile::TempDir;

use super::Account;

/// Only a parked folder has this file. Its first 8 bytes are the folder's size.
const NOTE: &str = "dormouse.parked";
/// With the format of their databases. One of an earlier format is swept like any parked folder.
const TEMPLATE: &str = "template-2";
const TEMPORARY_CAPACITY: u64 = 512 << 20;

pub(crate) struct Folders {
    root: PathBuf,
    capacity: u64,
    account: Account,
    env: Env,
    _temporary: Option<TempDir>,
}

/// One data directory. Unless it is parked, it is removed when this is dropped.
pub(crate) struct Folder {
    place: PathBuf,
    handle: File,
    path: PathBuf,
    pub account: Account,
    is_kept: AtomicBool,
}

impl Folders {
    pub fn open(cache: Option<(PathBuf, u64)>, account: Account, env: Env) -> io::Result<Self> {
        let (root, capacity, temporary) = match cache {
            Some((folder, capacity)) => (std::path::absolute(folder)?, capacity, None),
            None => {
                let folder = tempfile::Builder::new().prefix("dormouse-").tempdir()?;
                (folder.path().join("postgres"), TEMPORARY_CAPACITY, Some(folder))
            }
        };
        Ok(Self { root, capacity, account, env, _temporary: temporary })
    }

    /// What the templates of this major version are listed under. They are kept whatever the capacity.
    pub fn template_label(major: u32) -> String {
        format!("{TEMPLATE}-{major}")
    }

    /// A new, empty one.
    pub fn create(&self, label: &str) -> io::Result<Arc<Folder>> {
        // A sweep may take one for abandoned before it is locked.
        for _ in 0..8 {
            let place = self.root.join(format!("{label}.{}", self.env.id()));
            // Nobody else may pass through the root, so only the server can reach its own socket.
            DirBuilder::new().recursive(true).mode(0o700).create(&place)?;
            if let Some(folder) = self.lock(place, File::try_lock) {
                folder.is_kept.store(false, Ordering::Relaxed);
                return folder.give_away(&folder.handle).map(|()| folder);
            }
        }
        Err(io::Error::other("each new folder is removed at once"))
    }

    /// All that have this label, whoever uses them.
    pub fn find(&self, label: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(&self.root).into_iter().flatten().flatten().map(|entry| entry.path());
        all.filter(|place| place.file_stem().is_some_and(|stem| stem == label)).collect()
    }

    /// Takes one that nobody uses, and gives what it was parked with.
    pub fn claim(&self, place: PathBuf) -> Option<(Arc<Folder>, Vec<u8>)> {
        let folder = self.lock(place, File::try_lock)?;
        let note = folder.note();
        folder.discard();
        Some((folder, note))
    }

    /// Keeps a parked one from being changed or removed, beside others who do so.
    pub fn borrow(&self, place: PathBuf) -> Option<(Arc<Folder>, Vec<u8>)> {
        self.lock(place, File::try_lock_shared).map(|folder| (folder.clone(), folder.note()))
    }

    fn lock(&self, place: PathBuf, lock: fn(&File) -> Result<(), fs::TryLockError>) -> Option<Arc<Folder>> {
        let handle = File::open(&place).ok().filter(|handle| lock(handle).is_ok() && place.exists())?;
        let path = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
        Some(Arc::new(Folder { place, handle, path, account: self.account, is_kept: true.into() }))
    }

    /// Removes what crashes have left, and the parked folders that have waited longest until the rest fit.
    pub fn sweep(&self) {
        let (mut parked, mut room) = (Vec::new(), self.capacity);
        let remove = |place| self.lock(place, File::try_lock).map(|folder| folder.remove());
        for entry in fs::read_dir(&self.root).into_iter().flatten().flatten() {
            let described = File::open(entry.path().join(NOTE)).and_then(|mut note| {
                let mut size = [0; 8];
                io::Read::read_exact(&mut note, &mut size)?;
                Ok((note.metadata()?.modified()?, u64::from_le_bytes(size), entry.path()))
            });
            match described {
                Ok(_) if entry.file_name().to_string_lossy().starts_with(TEMPLATE) => {}
                Ok(folder) => parked.push(folder),
                Err(_) => drop(remove(entry.path())),
            }
        }
        parked.sort();
        for (_, size, place) in parked.into_iter().rev() {
            match room.checked_sub(size) {
                Some(left) => room = left,
                None => drop(remove(place)),
            }
        }
    }
}

impl Folder {
    /// A path that is short enough for a socket, and that a server can use whatever lies above the folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn name(&self) -> &str {
        self.place.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn handle(&self) -> &File {
        &self.handle
    }

    /// Makes a file or a folder the server's.
    pub fn give_away(&self, file: &File) -> io::Result<()> {
        self.account.map_or(Ok(()), |(user, group)| fchown(file, Some(user), Some(group)))
    }

    /// Opens one of its files for writing, and makes it if it is not there.
    pub fn file(&self, name: &str) -> io::Result<File> {
        use rustix::fs::{Mode, OFlags, openat};
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR)?);
        self.give_away(&file).map(|()| file)
    }

    /// Replaces a file's content.
    pub fn write(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let mut file = self.file(name)?;
        io::Write::write_all(&mut file, content)?;
        file.set_len(content.len() as u64)
    }

    pub fn make_folder(&self, name: &str) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(self.path.join(name))?;
        self.give_away(&File::open(self.path.join(name))?)
    }

    /// Whether it is the server's user's, as it may not be after a change of settings.
    pub fn is_usable(&self) -> bool {
        let owner = self.account.map_or(rustix::process::geteuid().as_raw(), |(user, _)| user);
        self.handle.metadata().is_ok_and(|folder| folder.uid() == owner)
    }

    /// Leaves it for a later [`claim`](Folders::claim). Nothing may change it after this.
    pub fn park(&self, size: u64, note: &[u8]) -> io::Result<()> {
        self.write(NOTE, &[&size.to_le_bytes(), note].concat())?;
        self.is_kept.store(true, Ordering::Relaxed);
        self.handle.unlock()
    }

    /// Makes it one that is not parked.
    pub fn discard(&self) {
        self.is_kept.store(false, Ordering::Relaxed);
        let _ = fs::remove_file(self.path.join(NOTE));
    }

    fn note(&self) -> Vec<u8> {
        fs::read(self.path.join(NOTE)).unwrap_or_default().get(8..).unwrap_or_default().to_vec()
    }

    fn remove(&self) {
        let _ = fs::remove_file(self.path.join(NOTE));
        // What is left has no note, so the next sweep tries again.
        let _ = fs::remove_dir_all(&self.place);
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !*self.is_kept.get_mut() {
            let place = std::mem::take(&mut self.place);
            let remove = move || drop(fs::remove_dir_all(place));
            match tokio::runtime::Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn_blocking(remove)),
                Err(_) => remove(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_leaves_what_is_in_use_the_templates_and_as_many_parked_folders_as_fit() {
        let root = tempfile::tempdir().unwrap();
        let folders = Folders::open(Some((root.path().into(), 100)), None, Env::system()).unwrap();
        let template = Folders::template_label(15);
        for (label, size) in [("small", 100), ("large", 101), (&template, 500)] {
            folders.create(label).unwrap().park(size, b"note").unwrap();
        }
        fs::create_dir(root.path().join("crashed.0")).unwrap();
        let _running = folders.create("running").unwrap();
        folders.sweep();
        let count = |label| folders.find(label).len();
        assert_eq!(["small", "large", &template, "crashed", "running"].map(count), [1, 0, 1, 0, 1]);

        assert!(folders.claim(folders.find("running").remove(0)).is_none());
        assert_eq!(folders.claim(folders.find("small").remove(0)).unwrap().1, b"note");
        assert_eq!(count("small"), 0);
    }
}
