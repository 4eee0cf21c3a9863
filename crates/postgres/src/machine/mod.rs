//! What the engine needs of the machine.
//!
//! | module | job |
//! |---|---|
//! | `installation` | finds the installed PostgreSQL |
//! | `file_calls` | whether the guard sees all that a server does with its files |
//! | `process` | runs its programs as children that cannot outlive this process |
//! | `preload` | the libraries that are loaded into those programs |
//! | `folders` | data directories on local disk |

mod file_calls;
mod folders;
mod installation;
mod preload;
mod process;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Env, Error, ErrorCode, Result};
use dormouse_writer::Progress;
pub(crate) use folders::{Folder, Folders};
pub(crate) use installation::{Installation, candidates};
pub(crate) use preload::{GUARD, PASSWD};
pub(crate) use process::{Process, Program};
use tokio::sync::{Mutex, OnceCell, Semaphore};

use crate::Options;
use crate::fill::FillBudget;

/// The user and the group that servers run as, when this process is root.
#[derive(Clone, Copy)]
pub(crate) struct OsUser {
    pub uid: u32,
    pub gid: u32,
}

pub(crate) struct Machine {
    pub options: Options,
    pub env: Env,
    /// Bounds how many servers are restored and started at once.
    pub starts: Semaphore,
    /// Held while a template is looked for or made.
    pub template: Mutex<()>,
    pub fill_budget: FillBudget,
    cache: Option<(PathBuf, u64)>,
    folders: OnceCell<Arc<Folders>>,
    installations: Mutex<Vec<Arc<Installation>>>,
}

impl Machine {
    pub fn new(options: Options, cache: Option<(PathBuf, u64)>) -> Self {
        let starts = Semaphore::new(options.max_concurrent_starts.clamp(1, Semaphore::MAX_PERMITS));
        Self {
            options,
            env: Env::system(),
            starts,
            template: Mutex::default(),
            fill_budget: FillBudget::default(),
            cache,
            folders: OnceCell::new(),
            installations: Mutex::default(),
        }
    }

    /// The installation of this major version. With none, the installation that new databases get.
    pub async fn installation(&self, major: Option<u32>) -> Result<Arc<Installation>> {
        let mut known = self.installations.lock().await;
        let options = self.options.clone();
        if let Some(found) = known.iter().find(|it| major.map_or(it.is_default, |major| it.major == major)) {
            return Ok(found.clone());
        }
        let found = tokio::task::spawn_blocking(move || Installation::find(&options, major)).await;
        let found = Arc::new(found.map_err(|panic| disk_failed(io::Error::other(panic)))??);
        known.push(found.clone());
        Ok(found)
    }

    /// The installation with the highest version, whose `pg_restore` reads the most dumps.
    pub async fn newest_installation(&self) -> Result<Arc<Installation>> {
        for major in installation::SUPPORTED.rev() {
            if let Ok(found) = self.installation(Some(major)).await {
                return Ok(found);
            }
        }
        self.installation(None).await
    }

    /// Who servers run as. None if that is this process's own user.
    pub fn os_user(&self) -> Result<Option<OsUser>> {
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
        Ok(Some(OsUser { uid: user.uid.as_raw(), gid: user.gid.as_raw() }))
    }

    pub async fn folders(&self) -> Result<Arc<Folders>> {
        let open = async || {
            let cache = self.cache.clone();
            let os_user = self.os_user()?;
            let env = self.env.clone();
            on_disk(move || Folders::open(cache, os_user, env)).await.map(Arc::new)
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

/// Reports progress during `work`, so that no deadline passes. `work` must have a bound of its own.
pub(crate) async fn with_progress<T>(progress: &Progress, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(Duration::from_millis(250), &mut work).await {
            Ok(done) => return done,
            Err(_) => progress.report(),
        }
    }
}
