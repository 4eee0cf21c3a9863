//! One small file for each worker on this host. Losing them loses nothing: the reconciler also finds
//! workers through the store.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use dormouse_store::ProcessId;
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use crate::BranchRef;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    pub process: ProcessId,
    pub target: BranchRef,
    pub holder: String,
    pub endpoint: String,
}

/// The list of one store's workers.
#[derive(Clone)]
pub(super) struct Registry {
    /// Its files' names start with the last part of this.
    prefix: PathBuf,
    me: ProcessId,
}

/// Takes a worker off the list when it is dropped.
pub(super) struct Listed(PathBuf);

impl Drop for Listed {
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
        Some(Self { prefix, me: ProcessId::current()? })
    }

    pub fn prefix(&self) -> &Path {
        &self.prefix
    }

    /// Lists this process.
    pub fn add(&self, target: &BranchRef, holder: &str, endpoint: &str) -> Option<Listed> {
        let entry = Entry {
            process: self.me.clone(),
            target: target.clone(),
            holder: holder.into(),
            endpoint: endpoint.into(),
        };
        let listed = Listed(self.prefix.with_extension(holder));
        fs::write(&listed.0, serde_json::to_vec(&entry).ok()?).ok().map(|()| listed)
    }

    /// The workers that still run. It removes the files of those that do not, a pid that was reused included.
    pub async fn entries(&self) -> Vec<Entry> {
        let Self { prefix, me } = self.clone();
        let read = move || {
            let files = fs::read_dir(prefix.parent()?).ok()?.filter_map(|file| Some(file.ok()?.path()));
            let running = files.filter(|path| path.with_extension("") == prefix).filter_map(|path| {
                let entry: Entry = serde_json::from_slice(&fs::read(&path).ok()?).ok()?;
                if entry.process.has_ended(&me) {
                    let _ = fs::remove_file(path);
                    return None;
                }
                entry.process.pid_for(&me).map(|_| entry)
            });
            Some(running.collect())
        };
        tokio::task::spawn_blocking(read).await.ok().flatten().unwrap_or_default()
    }

    /// Kills the worker, and never another process that has its pid.
    pub fn kill(&self, entry: &Entry) {
        let Some(pid) = entry.process.pid_for(&self.me).and_then(|pid| Pid::from_raw(pid.try_into().ok()?))
        else {
            return;
        };
        // Opened before the look, so that it names the process that was looked at.
        #[cfg(target_os = "linux")]
        if let Ok(process) = rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()) {
            if !entry.process.has_ended(&self.me) {
                let _ = rustix::process::pidfd_send_signal(process, rustix::process::Signal::KILL);
            }
            return;
        }
        if !entry.process.has_ended(&self.me) {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::KILL);
        }
    }

    pub fn has_ended(&self, entry: &Entry) -> bool {
        entry.process.has_ended(&self.me)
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
