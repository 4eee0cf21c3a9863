//! Keeping in the store what others must know of a branch without a wake: its passwords, the roles that may log
//! in, its major version, and whether it has unlogged tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode, Result, Timestamp};
use dormouse_store::{Settings, SettingsExt};
use dormouse_writer::{Changes, EngineContext, EngineContextExt};
use tokio::sync::Mutex;

use crate::durability::unlogged;
use crate::server::Server;
use crate::server::roles::{self, Roles};
use crate::storage::{LOGINS, Stager};

const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Publisher {
    context: EngineContext,
    server: Arc<Server>,
    stager: Stager,
    /// The list of logins that was last stored. It is locked from the reading to the write, so that an older
    /// reading never replaces a newer one.
    logins: Mutex<Option<Bytes>>,
    /// How many calls have not succeeded.
    unfinished: AtomicUsize,
    /// When each role's password runs out, as of the last reading.
    expiries: parking_lot::Mutex<Vec<(String, Timestamp)>>,
}

impl Publisher {
    pub fn new(context: EngineContext, server: Arc<Server>, stager: Stager) -> Arc<Self> {
        Arc::new(Self {
            context,
            server,
            stager,
            logins: Mutex::default(),
            unfinished: AtomicUsize::new(0),
            expiries: Default::default(),
        })
    }

    /// Whether the store may lack something that has been committed.
    pub fn is_behind(&self) -> bool {
        self.unfinished.load(Ordering::SeqCst) > 0
    }

    /// The gateway checks expiry too, but a new branch's record has it only after the wake that a login causes.
    pub fn has_expired(&self, role: &str, now: Timestamp) -> bool {
        self.expiries.lock().iter().any(|(name, end)| name == role && *end <= now)
    }

    /// Starts at once, and goes on if the future is dropped.
    pub fn publish(self: &Arc<Self>) -> impl Future<Output = Result<()>> + use<> {
        self.publish_after(async {})
    }

    /// The same, once `event` has come.
    pub fn publish_after<E>(self: &Arc<Self>, event: E) -> impl Future<Output = Result<()>> + use<E>
    where
        E: Future<Output = ()> + Send + 'static,
    {
        self.unfinished.fetch_add(1, Ordering::SeqCst);
        let this = self.clone();
        let task = tokio::spawn(async move {
            event.await;
            this.read_and_store(false).await?;
            this.unfinished.fetch_sub(1, Ordering::SeqCst);
            Ok(())
        });
        async { task.await.unwrap_or_else(|cause| Err(Error::new(ErrorCode::Crashed, cause.to_string()))) }
    }

    /// For the first wake of a timeline: the record's passwords replace those in the data.
    pub async fn adopt(&self) -> Result<()> {
        let settings = self.context.settings.peek();
        roles::replace_hashes(&mut self.server.admin().await?, settings.passwords()).await?;
        self.read_and_store(true).await
    }

    /// Matches each newly generated password to its role. It never returns.
    pub async fn follow_rotations(self: Arc<Self>) {
        let mut settings = self.context.settings.clone();
        let mut rotations = settings.get().passwords().rotations();
        loop {
            settings.changed().await;
            let current = settings.get();
            let passwords = current.passwords();
            if passwords.rotations() != rotations && passwords.has_unmatched() {
                drop(self.publish());
            }
            rotations = passwords.rotations();
        }
    }

    async fn read_and_store(&self, is_new_history: bool) -> Result<()> {
        let blocks = &self.context.blocks;
        let mut stored_logins = self.logins.lock().await;
        let Roles { all, logins } = Roles::read(&mut self.server.admin().await?).await?;
        *self.expiries.lock() =
            all.iter().filter_map(|role| Some((role.name.clone(), role.valid_until?))).collect();
        let has_unlogged_tables = !unlogged::databases(&self.server).await?.is_empty();
        if stored_logins.is_none() {
            *stored_logins = blocks.snapshot()?.read(LOGINS).await?;
        }
        if stored_logins.as_ref() != Some(&logins) {
            let lsn = self.stager.stage(Changes::new().put(LOGINS, logins.clone())).await?;
            *stored_logins = Some(logins);
            blocks.durable(lsn).await?;
        }
        let change = |settings: &mut Settings| {
            if is_new_history {
                settings.passwords_mut().forget_ids();
            }
            settings.passwords_mut().follow(&all);
            settings.set_has_unlogged_tables(has_unlogged_tables);
            settings.engine_version = Some(self.server.major);
        };
        // Most new branches have nothing to change, and their wake need not wait for a read of the record.
        if is_new_history {
            let known = self.context.settings.peek();
            let mut wanted = Settings::clone(&self.context.settings.peek());
            change(&mut wanted);
            if *known == wanted {
                return Ok(());
            }
        }
        loop {
            match self.context.publish_settings(change).await {
                // The lease bounds this wait.
                Err(error) if error.retryable() && blocks.check().is_ok() => tokio::time::sleep(RETRY).await,
                published => return published,
            }
        }
    }
}
