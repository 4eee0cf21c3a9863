//! What a wake hook is given.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::engine::{EngineContext, RunningEngine};
use crate::{Access, BranchRef, Epoch, Result};

/// A branch that is waking: its lease is held and its engine runs, but no client has been served. See
/// [`ControllerBuilder::on_wake`](crate::ControllerBuilder::on_wake).
#[derive(Clone)]
pub struct Wake {
    pub(crate) context: EngineContext,
    pub(crate) engine: Arc<dyn RunningEngine>,
}

impl Wake {
    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.context.target
    }

    /// Its new writer's epoch.
    pub fn epoch(&self) -> Epoch {
        self.context.epoch
    }

    /// False if the branch's `access` is read-only. A hook that writes all the same would keep it from waking.
    pub fn is_writable(&self) -> bool {
        self.context.settings.peek().tuning.access == Access::ReadWrite
    }

    /// Says that the hook is getting on, which starts `warm_deadline` afresh.
    pub fn report_progress(&self) {
        self.context.progress.report();
    }

    /// The running engine as its own type, if it is of that type.
    pub fn engine<E: RunningEngine>(&self) -> Option<Arc<E>> {
        (self.engine.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Gives a message to the [engine](RunningEngine::call).
    pub async fn call(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.engine.call(message.to_vec()).await
    }

    /// A client of this writer, if the branch is SQLite's.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&self) -> Option<crate::sqlite::Sqlite> {
        use dormouse_core::sql::{Route, SqlEndpoint, Waker};
        use dormouse_sqlite::SqliteExt;

        struct ThisWriter(Arc<dyn SqlEndpoint>);

        #[async_trait::async_trait]
        impl Waker for ThisWriter {
            async fn wake(&self, _: &BranchRef) -> Result<Route> {
                Ok(Route::new(self.0.clone(), ()))
            }
        }

        let writer = ThisWriter(self.engine.clone().sql()?);
        Some(crate::sqlite::Sqlite::new(Arc::new(writer), self.target().clone()))
    }

    /// A connection to this writer, if the branch is PostgreSQL's. Give it to a driver that takes a stream, such as
    /// `tokio_postgres::Config::connect_raw`, with no TLS. It logs in as `owner`, with no password.
    #[cfg(feature = "postgres")]
    pub fn postgres(&self) -> Option<tokio::io::DuplexStream> {
        use dormouse_core::postgres::{BRANCH_ID, Opening};
        use tokio::io::{AsyncWriteExt, copy_bidirectional};

        const BUFFER_BYTES: usize = 64 << 10;
        let endpoint = self.engine.clone().streams()?;
        let (theirs, mut client) = tokio::io::duplex(BUFFER_BYTES);
        let id = self.context.id.to_string();
        let database = self.target().db.to_string();
        // After any failure the stream is closed, which the driver reports.
        tokio::spawn(async move {
            let Opening::Startup { mut parameters, .. } = Opening::read(&mut client).await.ok()? else {
                return None;
            };
            if parameters.iter().all(|(name, _)| name != "database") {
                parameters.push(("database".to_owned(), database));
            }
            parameters.push((BRANCH_ID.to_owned(), id));
            let mut server = endpoint.open().await.ok()?;
            server.write_all(&Opening::startup(parameters).encode()).await.ok()?;
            copy_bidirectional(&mut client, &mut server).await.ok()
        });
        Some(theirs)
    }
}

impl fmt::Debug for Wake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wake")
            .field("target", self.target())
            .field("epoch", &self.epoch())
            .finish_non_exhaustive()
    }
}
