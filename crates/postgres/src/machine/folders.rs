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

use dormouse_core::Env;
use rustix::fs::{AtFlags, Mode, OFlags, Stat, openat, statat};
use tempfile::TempDir;

use super::OsUser;

/// Only a parked folder has this file. Its first 8 bytes are the folder's size.
const NOTE: &str = "dormouse.parked";
/// How templates' names start. The number is their format: a template of an earlier one is swept like any folder.
const TEMPLATE: &str = "template-2";
const TEMPORARY_CAPACITY: u64 = 512 << 20;

pub(crate) struct Folders {
    root: PathBuf,
    /// How many bytes the parked folders may have. Those in use are filled in the background up to as much again.
    pub capacity: u64,
    os_user: Option<OsUser>,
    env: Env,
    _temporary: Option<TempDir>,
}

/// One data directory. Unless it is parked, it is removed when this is dropped.
pub(crate) struct Folder {
    location: PathBuf,
    handle: File,
    path: PathBuf,
    pub os_user: Option<OsUser>,
    is_kept: AtomicBool,
}

impl Folders {
    pub fn open(cache: Option<(PathBuf, u64)>, os_user: Option<OsUser>, env: Env) -> io::Result<Self> {
        let (root, capacity, temporary) = match cache {
            Some((folder, capacity)) => (std::path::absolute(folder)?, capacity, None),
            None => {
                let folder = tempfile::Builder::new().prefix("dormouse-").tempdir()?;
                (folder.path().join("postgres"), TEMPORARY_CAPACITY, Some(folder))
            }
        };
        Ok(Self { root, capacity, os_user, env, _temporary: temporary })
    }

    /// What the templates of this major version are listed under. They are kept whatever the capacity.
    pub fn template_label(major: u32) -> String {
        format!("{TEMPLATE}-{major}")
    }

    /// A new, empty folder.
    pub fn create(&self, label: &str) -> io::Result<Arc<Folder>> {
        // A sweep may take a new folder for abandoned before it is locked.
        for _ in 0..8 {
            let location = self.root.join(format!("{label}.{}", self.env.id()));
            // Nobody else may pass through the root, so only the server can reach its own socket.
            DirBuilder::new().recursive(true).mode(0o700).create(&location)?;
            if let Some(folder) = self.lock(location, File::try_lock) {
                folder.is_kept.store(false, Ordering::Relaxed);
                folder.chown_to_server(&folder.handle)?;
                return Ok(folder);
            }
        }
        Err(io::Error::other("each new folder is removed at once"))
    }

    /// All the folders that have this label, whoever uses them.
    pub fn find(&self, label: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(&self.root).into_iter().flatten().flatten().map(|entry| entry.path());
        all.filter(|location| location.file_stem().is_some_and(|stem| stem == label)).collect()
    }

    /// Takes a folder that nobody uses, and gives the note that it was parked with.
    pub fn claim(&self, location: PathBuf) -> Option<(Arc<Folder>, Vec<u8>)> {
        let folder = self.lock(location, File::try_lock)?;
        let note = folder.note();
        folder.discard();
        Some((folder, note))
    }

    /// Takes a shared lock on a parked folder, which keeps it from being changed or removed, and gives its note.
    pub fn share(&self, location: PathBuf) -> Option<(Arc<Folder>, Vec<u8>)> {
        let folder = self.lock(location, File::try_lock_shared)?;
        let note = folder.note();
        Some((folder, note))
    }

    fn lock(
        &self,
        location: PathBuf,
        lock: fn(&File) -> Result<(), fs::TryLockError>,
    ) -> Option<Arc<Folder>> {
        let handle = File::open(&location).ok()?;
        lock(&handle).ok()?;
        // Checked with the lock, since a sweep may have removed the folder after it was opened.
        if !location.exists() {
            return None;
        }
        let path = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
        Some(Arc::new(Folder { location, handle, path, os_user: self.os_user, is_kept: true.into() }))
    }

    /// Removes what crashes have left, and the parked folders that have waited longest until the rest fit.
    pub fn sweep(&self) {
        let mut parked = Vec::new();
        let mut free_bytes = self.capacity;
        let remove = |location| {
            if let Some(folder) = self.lock(location, File::try_lock) {
                folder.remove();
            }
        };
        for entry in fs::read_dir(&self.root).into_iter().flatten().flatten() {
            let described = File::open(entry.path().join(NOTE)).and_then(|mut note| {
                let mut size = [0; 8];
                io::Read::read_exact(&mut note, &mut size)?;
                Ok((note.metadata()?.modified()?, u64::from_le_bytes(size), entry.path()))
            });
            match described {
                Ok(_) if entry.file_name().to_string_lossy().starts_with(TEMPLATE) => {}
                Ok(folder) => parked.push(folder),
                Err(_) => remove(entry.path()),
            }
        }
        parked.sort();
        for (_, size, location) in parked.into_iter().rev() {
            match free_bytes.checked_sub(size) {
                Some(left) => free_bytes = left,
                None => remove(location),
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
        self.location.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn handle(&self) -> &File {
        &self.handle
    }

    /// Makes a file or a folder the server's.
    pub fn chown_to_server(&self, file: &File) -> io::Result<()> {
        match self.os_user {
            Some(user) => fchown(file, Some(user.uid), Some(user.gid)),
            None => Ok(()),
        }
    }

    /// Opens one of its files for writing, and makes it if it is not there.
    pub fn file(&self, name: &str) -> io::Result<File> {
        let file = self.open(name, OFlags::CREATE)?;
        self.chown_to_server(&file)?;
        Ok(file)
    }

    /// Opens one of its files for writing.
    pub fn existing_file(&self, name: &str) -> io::Result<File> {
        self.open(name, OFlags::empty())
    }

    fn open(&self, name: &str, more: OFlags) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC | more;
        Ok(openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Looks at one of its files or folders. This is quicker than by [`path`](Self::path), which leads through `/proc`.
    pub fn stat(&self, name: &str) -> io::Result<Stat> {
        Ok(statat(&self.handle, name, AtFlags::empty())?)
    }

    /// Replaces a file's content.
    pub fn write(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let mut file = self.file(name)?;
        io::Write::write_all(&mut file, content)?;
        file.set_len(content.len() as u64)
    }

    pub fn make_folder(&self, name: &str) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(self.path.join(name))?;
        self.chown_to_server(&File::open(self.path.join(name))?)
    }

    /// Whether the server's user owns the folder. After a change of settings it may not.
    pub fn is_usable(&self) -> bool {
        let owner = self.os_user.map_or(rustix::process::geteuid().as_raw(), |user| user.uid);
        self.handle.metadata().is_ok_and(|folder| folder.uid() == owner)
    }

    /// Leaves it for a later [`claim`](Folders::claim). Nothing may change it after this.
    pub fn park(&self, size: u64, note: &[u8]) -> io::Result<()> {
        self.write(NOTE, &[&size.to_le_bytes(), note].concat())?;
        self.is_kept.store(true, Ordering::Relaxed);
        self.handle.unlock()
    }

    /// Takes the folder's note away, so that it is removed when it is dropped.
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
        let _ = fs::remove_dir_all(&self.location);
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !*self.is_kept.get_mut() {
            let location = std::mem::take(&mut self.location);
            let remove = move || {
                let _ = fs::remove_dir_all(location);
            };
            match tokio::runtime::Handle::try_current() {
                Ok(runtime) => {
                    runtime.spawn_blocking(remove);
                }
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
