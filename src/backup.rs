//! Backups, restores and checks. They work on stores, with no controller, and are safe beside those that run.

use std::path::PathBuf;

use dormouse_store::{Backend, BackupOptions, Config, Store, StoreExt};

use crate::{BackupProgress, BackupReport, BranchName, CheckReport, Error, Result};

/// How the variables start that a cloud's client reads.
const CLOUD_VARIABLES: [&str; 5] = ["AWS_", "AZURE_", "CLOUDFLARE_", "GOOGLE_", "R2_"];
/// Nothing that is read here is read twice.
const CACHE_BYTES: u64 = 16 << 20;

/// A store, and the copy of it that a backup keeps up to date. The copy is a store too, which a controller can run.
///
/// ```
/// # #[cfg(feature = "sqlite")]
/// # tokio_test::block_on(async {
/// # let (live, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
/// # let (live, copy) = (live.path().to_str().unwrap(), copy.path().to_str().unwrap());
/// let controller = dormouse::Controller::builder(live).build().await?;
/// controller.create_database("shop").await?;
///
/// let report = dormouse::Backup::new(live, copy)?.run(|_| {}).await?;
/// assert_eq!((report.databases, report.problems.len()), (1, 0));
///
/// dormouse::Restore::new(copy, live)?.run("shop", Some("shop-then"), |_| {}).await?;
/// controller.start("shop-then", "main").await?;
/// # Ok::<(), dormouse::Error>(())
/// # }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[must_use = "call `run`"]
pub struct Backup {
    store: Backend,
    copy: Backend,
    options: BackupOptions,
}

impl Backup {
    /// From the store at one path or URL to that at another, which must be empty or an earlier backup of it.
    ///
    /// If variables such as `BACKUP_AWS_ENDPOINT_URL` are set, the copy has those in place of all the cloud's usual ones.
    pub fn new(store: &str, to: &str) -> Result<Self> {
        if to.trim().to_ascii_lowercase().starts_with("memory://") {
            return Err(Error::invalid(
                "a backup in memory would be lost at once; give a folder or a bucket",
            ));
        }
        let (source, copy) = (place_of(store)?, place_of(to)?);
        if source != copy && (copy.starts_with(&source) || source.starts_with(&copy)) {
            return Err(Error::invalid(
                "one of the two stores lies inside the other; back up to a place of its own",
            ));
        }
        let store = Backend::to_read(store, Backend::variables())?;
        Ok(Self::between(store, Backend::from_url_with(to, variables_of_copy())?))
    }

    /// The same for a host's own object stores.
    pub fn between(store: impl Into<Backend>, to: impl Into<Backend>) -> Self {
        Self { store: store.into(), copy: to.into(), options: BackupOptions::default() }
    }

    /// Only the databases whose names start with this.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.options.prefix = prefix.into();
        self
    }

    /// Whether to remove from the copy what the store no longer has. By default that stays, in its last state.
    pub fn prune(mut self, prune: bool) -> Self {
        self.options.prune = prune;
        self
    }

    /// Whether to discard what was written to the copy while it was served. By default such a branch is left, as a problem.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.options.overwrite = overwrite;
        self
    }

    /// Copies what is new, and verifies it. It wakes nothing, and writes nothing to the store.
    ///
    /// Each branch in the copy then has every commit that was acknowledged before the call, unless the report has a problem
    /// with it. If this fails, or the future is dropped, each branch is either as it was or up to date.
    pub async fn run(&self, on_progress: impl Fn(BackupProgress) + Sync) -> Result<BackupReport> {
        let (store, copy) = (open(&self.store).await?, open(&self.copy).await?);
        Ok(dormouse_store::back_up(&store, &copy, &self.options, &on_progress).await?)
    }
}

/// A store to take databases from, such as a [`Backup`]'s copy, and a live one to bring them into.
#[derive(Clone, Debug)]
#[must_use = "call `run`"]
pub struct Restore {
    copy: Backend,
    store: Backend,
}

impl Restore {
    /// From the store at one path or URL into that at another. The first has the variables of a [backup](Backup::new).
    pub fn new(from: &str, store: &str) -> Result<Self> {
        let copy = Backend::to_read(from, variables_of_copy())?;
        // So that a mistyped folder is not created.
        Backend::to_read(store, Backend::variables())?;
        Ok(Self::between(copy, Backend::from_url(store)?))
    }

    /// The same for a host's own object stores.
    pub fn between(from: impl Into<Backend>, store: impl Into<Backend>) -> Self {
        Self { copy: from.into(), store: store.into() }
    }

    /// Brings one database, with its branches, history and settings, and gives its branches. It has no tokens.
    ///
    /// It gets the name `renamed` and new passwords, or else keeps both. That name must be free. `on_progress` hears how many
    /// bytes have been copied. If this fails, or the future is dropped, call it again.
    pub async fn run(
        &self,
        db: &str,
        renamed: Option<&str>,
        on_progress: impl Fn(u64) + Sync,
    ) -> Result<Vec<BranchName>> {
        let (copy, store) = (open(&self.copy).await?, open(&self.store).await?);
        let branches = dormouse_store::restore(&copy, &db.parse()?, &store, renamed, &on_progress).await?;
        Ok(branches.iter().map(|branch| branch.target().branch.clone()).collect())
    }
}

/// Reads and verifies every object that the store at this path or URL needs: for `db`, or for all its databases and all that
/// can be undeleted. It writes nothing. `on_progress` hears how many databases have been checked, and of how many.
pub async fn check_store(
    store: &str,
    db: Option<&str>,
    on_progress: impl Fn(usize, usize) + Sync,
) -> Result<CheckReport> {
    let store = open(&Backend::to_read(store, Backend::variables())?).await?;
    store.check_layout().await?;
    Ok(match db {
        Some(db) => store.maintenance().check(&db.parse()?).await?,
        None => store.maintenance().check_all(&on_progress).await?,
    })
}

/// A store's folder or URL, as a path to compare.
fn place_of(store: &str) -> Result<PathBuf> {
    let folder = dormouse_store::folder_of(store)?.and_then(|folder| std::path::absolute(folder).ok());
    Ok(folder.unwrap_or_else(|| store.trim().into()))
}

async fn open(backend: &Backend) -> Result<Store> {
    let mut config = Config::default();
    config.options.memory_cache_size = CACHE_BYTES;
    Ok(config.open_unchecked(backend.clone()).await?)
}

fn variables_of_copy() -> Vec<(String, String)> {
    let own = |(name, value): (String, String)| {
        let name = name.strip_prefix("BACKUP_")?;
        CLOUD_VARIABLES.iter().any(|start| name.starts_with(start)).then(|| (name.to_owned(), value))
    };
    let own = Vec::from_iter(Backend::variables().filter_map(own));
    if own.is_empty() { Backend::variables().collect() } else { own }
}
