//! What the steps of one import share.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Result;
use tokio_util::sync::CancellationToken;

use super::spool_failed;
use crate::Limits;
use crate::connection::allocator::Scope;
use crate::connection::authorizer::Mode;
use crate::connection::guard::Guard;
use crate::connection::meter::Accounts;
use crate::connection::setup::Setup;
use crate::connection::timeout::Timeout;
use crate::error::from_sqlite;
use crate::vfs::{self, Scratch};

pub(crate) struct ImportContext {
    pub limits: Arc<Limits>,
    pub setup: Setup,
    pub accounts: Accounts,
    pub cancel: CancellationToken,
}

/// A connection to a file of an import. It must stay on the thread that opened it.
pub(super) struct Opened {
    pub db: rusqlite::Connection,
    pub guard: Arc<Guard>,
    _counted: Scope,
}

impl ImportContext {
    /// Opens a file of the import, under the same guard as a branch.
    pub(super) fn open(&self, file: &File) -> Result<Opened> {
        let guard = Guard::new(&self.limits, &self.accounts);
        let file = Scratch::over(file, self.limits.max_import_bytes, guard.clone()).map_err(spool_failed)?;
        let mut db = vfs::open(file).map_err(from_sqlite)?;
        crate::functions::install(&db, &guard).map_err(from_sqlite)?;
        self.setup.run(&mut db)?;
        guard.install(&mut db, &self.limits).map_err(from_sqlite)?;
        Ok(Opened { db, _counted: Scope::enter(&guard), guard })
    }

    /// Prepares for one statement over this much data. An index of a large table needs longer.
    pub(super) fn arm(&self, guard: &Guard, mode: Mode, bytes: u64) {
        let limit = self.limits.statement_timeout.saturating_add(Duration::from_secs(bytes >> 20));
        guard.arm(mode, &self.cancel, Some(Timeout::fixed(limit)));
    }
}
