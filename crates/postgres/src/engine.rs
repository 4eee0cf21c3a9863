//! The engine: what all branches on one machine share.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::Result;
use dormouse_store::{Passwords, Settings, SettingsExt};
use dormouse_writer::{
    Capabilities, Engine, EngineContext, Export, Import, Importer, Incoming, RunningEngine, Snapshot,
};

use crate::branch::running::Running;
use crate::machine::Machine;
use crate::server::roles;
use crate::transfer::Dumped;
use crate::{Options, storage, transfer};

/// Runs each branch in a `postgres` of its own. It looks for none until one is needed.
pub struct PostgresEngine(Arc<Machine>);

impl PostgresEngine {
    /// The name that its databases record.
    pub const KIND: &str = "postgres";

    /// `cache` is a folder for data directories, and how many bytes of them to keep for branches that sleep.
    /// With none it uses a temporary folder, and keeps 512 MiB.
    pub fn new(options: Options, cache: Option<(PathBuf, u64)>) -> Self {
        Self(Arc::new(Machine::new(options, cache)))
    }

    /// Whether there seems to be a PostgreSQL to run. This starts no process.
    pub fn is_installed(options: &Options) -> bool {
        !crate::machine::candidates(&options.bin).is_empty()
    }

    /// The roles that may log in to a branch in this state, if it says.
    pub async fn logins(snapshot: &Snapshot) -> Result<Option<Vec<String>>> {
        roles::stored_logins(snapshot).await
    }

    /// The folder of the version that new databases get, and the user and group that run it if not ours.
    pub async fn programs(&self) -> Result<(PathBuf, Option<(u32, u32)>)> {
        let bin = self.0.installation(None).await?.bin.clone();
        let user = self.0.os_user()?;
        Ok((bin, user.map(|user| (user.uid, user.gid))))
    }
}

#[async_trait]
impl Engine for PostgresEngine {
    fn kind(&self) -> &str {
        Self::KIND
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE.with_branch().with_reset().with_export().with_limits().with_locale()
    }

    async fn check(&self) -> Result<()> {
        self.programs().await.map(drop)
    }

    async fn choose_version(&self, wanted: Option<u32>) -> Result<Option<u32>> {
        Ok(Some(self.0.installation(wanted).await?.major))
    }

    async fn prepare(&self, branch: Incoming) {
        if let Err(error) = Box::pin(storage::make_skeleton(&self.0, &branch)).await {
            tracing::info!(target = %branch.target(), %error, "the next writer will have to make its own folder");
        }
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        let target = context.target.clone();
        let running = Box::pin(Running::start(self.0.clone(), context)).await;
        Ok(Arc::new(running.map_err(|error| error.context(target))?))
    }

    async fn import(&self, file: Import, blocks: &mut Importer) -> Result<()> {
        let context = (file.size != Some(0)).then(|| format!("cannot import {}", file.name));
        let imported = Box::pin(transfer::import(&self.0, file, blocks)).await;
        imported.map_err(|error| match context {
            Some(context) => error.context(context),
            None => error,
        })
    }

    async fn export(&self, snapshot: Snapshot) -> Result<Export> {
        self.export_with(snapshot, &Settings::default()).await
    }

    async fn export_with(&self, snapshot: Snapshot, settings: &Settings) -> Result<Export> {
        let (version, passwords) = (settings.engine_version, settings.passwords());
        Box::pin(transfer::export(&self.0, snapshot, version, passwords, Dumped::Everything)).await
    }

    async fn export_schema(&self, snapshot: Snapshot, settings: &Settings) -> Result<Export> {
        let passwords = Passwords::default();
        Box::pin(transfer::export(&self.0, snapshot, settings.engine_version, &passwords, Dumped::Schema))
            .await
    }

    async fn size(&self, snapshot: &Snapshot) -> Result<Option<u64>> {
        storage::stored_size(snapshot).await
    }
}

impl fmt::Debug for PostgresEngine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PostgresEngine").field(&self.0.options).finish()
    }
}
