//! A SQLite connection to a branch.
//!
//! | module | job |
//! |---|---|
//! | `pool` | counts a branch's connections, and keeps the idle ones |
//! | `guard` | keeps SQL within its time and its budgets |
//! | `authorizer` | keeps SQL away from the host |
//! | `timeout` | how long a statement may run |
//! | `meter`, `allocator` | count a connection's memory and temporary space, with SQLite's own allocations |
//! | `pragmas` | how each pragma is handled |
//! | `setup` | what a host adds to each connection |
//! | `math` | the math functions that the bundled SQLite lacks |
//! | `random_blob` | a `randomblob` that keeps no other connection waiting |

pub(crate) mod allocator;
pub(crate) mod authorizer;
pub(crate) mod guard;
mod math;
pub(crate) mod meter;
pub(crate) mod pool;
pub(crate) mod pragmas;
mod random_blob;
pub(crate) mod setup;
pub(crate) mod timeout;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use dormouse_core::Result;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::config::DbConfig;

use self::allocator::Scope;
use self::authorizer::Mode;
use self::guard::Guard;
use self::pragmas::{FOREIGN_KEYS, Handling, PragmaCall, Pragmas};
use self::setup::Setup;
use crate::Limits;
use crate::error::from_sqlite;
use crate::session::{Counters, RecentQueries};
use crate::vfs::{self, DatabaseFile, Level, Volume};

/// Who a connection is for. A host can do anything to a raw connection, so no session gets one later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Sessions,
    RawConnection,
}

pub(crate) struct Connection {
    pub db: rusqlite::Connection,
    pub guard: Arc<Guard>,
    pub purpose: Purpose,
    /// The real pragmas that have been set.
    pub settings: Pragmas,
    pub counters: Counters,
    pub recent_queries: RecentQueries,
    file: Arc<Mutex<DatabaseFile>>,
    volume: Arc<Volume>,
    cache_bytes: usize,
    /// The volume's stamp when the cached schema was last known to be current.
    schema_stamp: Option<u64>,
}

impl Connection {
    /// This reads nothing.
    pub fn open(volume: &Arc<Volume>, limits: &Limits, setup: &Setup, purpose: Purpose) -> Result<Self> {
        let guard = Guard::new(limits, &volume.accounts);
        let file = Arc::new(Mutex::new(DatabaseFile::new(volume.clone(), guard.clone())));
        let counters = Counters::default();
        let open = || {
            let _counted = Scope::enter(&guard);
            let mut db = vfs::open(file.clone()).map_err(from_sqlite)?;
            crate::functions::install(&db, &guard).map_err(from_sqlite)?;
            setup.run(&mut db)?;
            guard.install(&mut db, limits).map_err(from_sqlite)?;
            if purpose == Purpose::Sessions {
                counters.install(&db).map_err(from_sqlite)?;
            }
            Ok(db)
        };
        let opened = open();
        // A refusal of memory is the real cause of whatever SQLite said.
        let db = guard.check_fault().and(opened)?;
        let settings = Pragmas::new();
        let volume = volume.clone();
        Ok(Self {
            db,
            guard,
            purpose,
            settings,
            counters,
            recent_queries: RecentQueries::default(),
            file,
            volume,
            cache_bytes: limits.cache_bytes,
            schema_stamp: None,
        })
    }

    /// SQLite needs this lock too, so it must not be held across a call to SQLite.
    pub fn file(&self) -> MutexGuard<'_, DatabaseFile> {
        self.file.lock()
    }

    /// Drops the cached schema if another connection has changed the real one.
    ///
    /// SQLite notices that when a statement runs, but prepares with what it has. A session moves between
    /// connections, and could so be told that an index which it has just dropped already exists.
    pub fn refresh_schema(&mut self) -> Result<()> {
        let stamp = Some(self.volume.schema_stamp.load(Ordering::Acquire));
        if stamp == self.schema_stamp || self.file().level() != Level::Unlocked {
            return Ok(());
        }
        if self.schema_stamp.is_none() {
            // Not at the open, because it reads the schema, and so may wait for the store or fail.
            let mode = self.guard.set_mode(Mode::Tuning);
            let kib = (self.cache_bytes / 1024).min(i32::MAX as usize);
            let sized = self.db.execute_batch(&format!("PRAGMA cache_size = -{kib}"));
            self.guard.set_mode(mode);
            sized.map_err(|error| self.guard.explain(error))?;
        }
        // Before it says that a table is unknown, SQLite checks its schema. Unlike a query, that leaves
        // an open transaction without a snapshot.
        drop(self.db.prepare("SELECT 1 FROM main.sqlite_no_such_table"));
        self.guard.check_fault()?;
        self.schema_stamp = stamp;
        Ok(())
    }

    /// Gives a new connection a session's settings. One that is in use has them already.
    pub fn apply(&mut self, pragmas: &Pragmas) -> Result<()> {
        for (name, value) in pragmas.iter().filter(|(name, _)| pragmas::is_real(name)) {
            if self.settings.get(name) == Some(value) {
                continue;
            }
            self.guard.set_mode(Mode::Pragma);
            let sql = format!("PRAGMA {name} = '{}'", value.replace('\'', "''"));
            let applied = self.db.prepare(&sql).and_then(|mut statement| {
                // The rest act as they are prepared, and running `auto_vacuum` again would write.
                if name == "max_page_count" { statement.raw_query().next().map(drop) } else { Ok(()) }
            });
            applied.map_err(|error| self.guard.explain(error))?;
            self.settings.insert(name.clone(), value.clone());
        }
        Ok(())
    }

    /// Records the effect of a pragma that was given a value.
    pub fn note(&mut self, call: &PragmaCall, pragmas: &mut Pragmas) -> Result<()> {
        let value = match pragmas::handling(&call.name) {
            _ if !call.is_on_main => return Ok(()),
            // SQLite ignores it in a transaction.
            _ if call.name == FOREIGN_KEYS && !self.db.is_autocommit() => return Ok(()),
            // Read back, since SQLite has many spellings.
            Handling::Setting { default } => {
                let value = self.db.pragma_query_value(None, &call.name, |row| row.get::<_, i64>(0));
                let value = value.map_err(|error| self.guard.explain(error))?;
                // It reads `fast` back as 2, but would take 2 for `on`.
                let is_fast = call.name == "secure_delete" && value == 2;
                let is_kept = value != default || call.name == FOREIGN_KEYS;
                is_kept.then(|| if is_fast { "fast".to_owned() } else { value.to_string() })
            }
            Handling::WriteOnly => call.value.clone(),
            _ => return Ok(()),
        };
        for map in [&mut self.settings, pragmas] {
            match &value {
                Some(value) => map.insert(call.name.clone(), value.clone()),
                None => map.remove(&call.name),
            };
        }
        Ok(())
    }

    /// Runs a `DROP TABLE` as under SQLite's own default, where it leaves the rows of other tables alone.
    ///
    /// A migration rebuilds a table by copying and dropping it, and counts on keys being off. Its `PRAGMA` may have
    /// ended with another stream, or it may never have sent one. With keys on, the drop would cascade.
    pub fn without_key_actions<T>(&self, drop_table: impl FnOnce() -> Result<T>) -> Result<T> {
        // Unlike the pragma, this acts inside a transaction too.
        let enforce =
            |on| self.db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, on).map_err(from_sqlite);
        enforce(false)?;
        let result = drop_table();
        enforce(true).and(result)
    }

    /// Whether it has temporary tables, views or triggers.
    pub fn has_temporary_objects(&self) -> bool {
        const ANY: &str = r"SELECT 1 FROM temp.sqlite_schema WHERE name NOT LIKE 'sqlite\_%' ESCAPE '\'";
        self.guard.side_effects().temporary_objects
            && self.db.prepare_cached(ANY).and_then(|mut any| any.exists([])).unwrap_or(true)
    }

    /// Whether the next user would find nothing that the last one left, beyond its [`settings`](Self::settings).
    pub fn is_clean(&self) -> bool {
        self.db.is_autocommit()
            && self.guard.side_effects() == Default::default()
            && self.file().level() == Level::Unlocked
    }

    /// False if a host has put a connection of its own in the place of [`db`](Self::db).
    pub fn is_on_branch(&self) -> bool {
        self.db.path() == Some(vfs::PATH) && Arc::strong_count(&self.file) > 1
    }

    /// Frees its cached pages and statements.
    pub fn shrink(&mut self) {
        self.recent_queries = RecentQueries::default();
        self.db.flush_prepared_statement_cache();
        // This cannot fail on an open connection, and nothing is lost if it does.
        let _ = self.db.release_memory();
    }
}
