//! What the engine needs of the machine.

mod folders;
mod installation;
mod preload;
mod process;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dormouse_store::Env;
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::Progress;
pub(crate) use folders::{Folder, Folders};
pub(crate) use installation::{Installation, candidates};
pub(crate) use preload::{GUARD, PASSWD};
pub(crate) use process::{Process, Program};
use tokio::sync::{Mutex, OnceCell, Semaphore};

use crate::Options;

/// The user and the group that servers run as, unless those are ours.
pub(crate) type Account = Option<(u32, u32)>;

pub(crate) struct Host {
    pub options: Options,
    pub env: Env,
    pub starts: Semaphore,
    /// Held while a template is looked for or made.
    pub template: Mutex<()>,
    cache: Option<(PathBuf, u64)>,
    folders: OnceCell<Arc<Folders>>,
    installations: Mutex<Vec<Arc<Installation>>>,
}

impl Host {
    pub fn new(options: Options, cache: Option<(PathBuf, u64)>) -> Self {
        let starts = Semaphore::new(options.max_concurrent_starts.clamp(1, Semaphore::MAX_PERMITS));
        let (template, folders, installations) = Default::default();
        Self { options, env: Env::system(), starts, template, cache, folders, installations }
    }

    /// The one that has this major version, or else the one for new databases.
    pub async fn installation(&self, major: Option<u32>) -> Result<Arc<Installation>> {
        let (mut known, options) = (self.installations.lock().await, self.options.clone());
        if let Some(found) = known.iter().find(|it| major.map_or(it.is_default, |major| it.major == major)) {
            return Ok(found.clone());
        }
        let found = tokio::task::spawn_blocking(move || Installation::find(&options, major)).await;
        let found = Arc::new(found.map_err(|panic| disk_failed(io::Error::other(panic)))??);
        known.push(found.clone());
        Ok(found)
    }

    /// The one with the highest version, whose `pg_restore` reads the most dumps.
    pub async fn newest_installation(&self) -> Result<Arc<Installation>> {
        for major in installation::SUPPORTED.rev() {
            if let Ok(found) = self.installation(Some(major)).await {
                return Ok(found);
            }
        }
        self.installation(None).await
    }

    pub fn account(&self) -> Result<Account> {
        if !rustix::process::geteuid().is_root() {
            return Ok(None);
        }
        let names = self.options.user.as_deref().map_or(vec!["postgres", "nobody"], |name| vec![name]);
        let user = names.iter().find_map(|name| nix::unistd::User::from_name(name).ok()?);
        let user = user.filter(|user| !user.uid.is_root()).ok_or_else(|| {
            Error::invalid(format!(
                "PostgreSQL does not run as root, and there is no other user {:?}; set postgres_user to one",
                names[0]
            ))
        })?;
        Ok(Some((user.uid.as_raw(), user.gid.as_raw())))
    }

    pub async fn folders(&self) -> Result<Arc<Folders>> {
        let open = async || {
            let (cache, account, env) = (self.cache.clone(), self.account()?, self.env.clone());
            on_disk(move || Folders::open(cache, account, env)).await.map(Arc::new)
        };
        self.folders.get_or_try_init(open).await.cloned()
    }
}

/// Runs work on local files, off the runtime's threads.
pub(crate) async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other).flatten().map_err(disk_failed)
}

pub(crate) fn disk_failed(cause: io::Error) -> Error {
    let message =
        format!("cannot use PostgreSQL's folder: {cause}; check cache_dir's permissions and free space");
    Error::new(ErrorCode::Unavailable, message)
}

/// Keeps a deadline from passing during `work`, which must have a bound of its own.
pub(crate) async fn patiently<T>(progress: &Progress, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(Duration::from_millis(250), &mut work).await {
            Ok(done) => return done,
            Err(_) => progress.report(),
        }
    }
}
