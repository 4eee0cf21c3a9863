//! One small file for each worker on this host. Losing them loses nothing: the reconciler also finds
//! workers through the store.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use dormouse_core::{BranchRef, ProcessId};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub process: ProcessId,
    pub target: BranchRef,
    pub holder: String,
    pub endpoint: String,
}

/// The list of one store's workers.
#[derive(Clone)]
pub(crate) struct Registry {
    /// Its files' names start with the last part of this.
    prefix: PathBuf,
    this_process: ProcessId,
}

/// Takes a worker off the list when it is dropped.
pub(crate) struct Registration(PathBuf);

impl Drop for Registration {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Registry {
    /// None where the system cannot tell processes apart, or there is no folder that only this user can write to.
    pub fn open(store_id: &str) -> Option<Self> {
        let user = rustix::process::geteuid().as_raw();
        let folder = std::env::temp_dir().join(format!("dormouse-workers-{user}"));
        let _ = fs::DirBuilder::new().mode(0o700).create(&folder);
        let is_ours =
            |found: fs::Metadata| found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0;
        if !fs::symlink_metadata(&folder).is_ok_and(is_ours) {
            tracing::warn!(
                "{} is not a folder of this user alone, so workers are found only through the store; set TMPDIR",
                folder.display()
            );
            return None;
        }
        Self::at(folder.join(store_id))
    }

    pub fn at(prefix: PathBuf) -> Option<Self> {
        Some(Self { prefix, this_process: ProcessId::current()? })
    }

    pub fn prefix(&self) -> &Path {
        &self.prefix
    }

    /// Lists this process.
    pub fn add(&self, target: &BranchRef, holder: &str, endpoint: &str) -> Option<Registration> {
        let entry = Entry {
            process: self.this_process.clone(),
            target: target.clone(),
            holder: holder.into(),
            endpoint: endpoint.into(),
        };
        let registration = Registration(self.prefix.with_extension(holder));
        fs::write(&registration.0, serde_json::to_vec(&entry).ok()?).ok()?;
        Some(registration)
    }

    /// The workers that still run. It removes the files of those that do not, a pid that was reused included.
    pub async fn entries(&self) -> Vec<Entry> {
        let registry = self.clone();
        tokio::task::spawn_blocking(move || registry.read_entries()).await.ok().flatten().unwrap_or_default()
    }

    fn read_entries(&self) -> Option<Vec<Entry>> {
        let paths = fs::read_dir(self.prefix.parent()?).ok()?.flatten().map(|file| file.path());
        let of_this_store = paths.filter(|path| path.with_extension("") == self.prefix);
        Some(of_this_store.filter_map(|path| self.read_entry(&path)).collect())
    }

    fn read_entry(&self, path: &Path) -> Option<Entry> {
        let entry: Entry = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
        if self.has_ended(&entry) {
            let _ = fs::remove_file(path);
            return None;
        }
        entry.process.pid_for(&self.this_process).is_some().then_some(entry)
    }

    /// Kills the worker, and never another process that has its pid.
    pub fn kill(&self, entry: &Entry) {
        let Some(pid) =
            entry.process.pid_for(&self.this_process).and_then(|pid| Pid::from_raw(pid.try_into().ok()?))
        else {
            return;
        };
        // Opened before the check, or else the worker could end and its pid be reused between check and signal.
        #[cfg(target_os = "linux")]
        if let Ok(process) = rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()) {
            if !self.has_ended(entry) {
                let _ = rustix::process::pidfd_send_signal(process, rustix::process::Signal::KILL);
            }
            return;
        }
        if !self.has_ended(entry) {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::KILL);
        }
    }

    pub fn has_ended(&self, entry: &Entry) -> bool {
        entry.process.has_ended(&self.this_process)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_pid_that_was_reused_is_not_a_worker_and_is_not_killed() {
        let folder = tempfile::tempdir().unwrap();
        let [registry, other_store] = ["a", "b"].map(|id| Registry::at(folder.path().join(id)).unwrap());
        let listed = registry.add(&"shop".parse().unwrap(), "holder", "http://127.0.0.1:1").unwrap();
        assert_eq!((registry.entries().await.len(), other_store.entries().await.len()), (1, 0));

        // The same pid, as an earlier process had it.
        let mut earlier: serde_json::Value = serde_json::from_slice(&fs::read(&listed.0).unwrap()).unwrap();
        earlier["process"]["started"] = (earlier["process"]["started"].as_u64().unwrap() - 1).into();
        fs::write(&listed.0, earlier.to_string()).unwrap();
        // Were this to kill, it would kill the test.
        registry.kill(&serde_json::from_value(earlier).unwrap());
        assert!(registry.entries().await.is_empty());
        assert!(!listed.0.exists());
    }
}
