//! One session's statements: which connection they run on, when they queue for the write lock, and what
//! becomes of their transaction. The futures here block, and are for `Threads::drive`.

use std::sync::Arc;

use dormouse_core::sql::text::Kind;
use dormouse_core::sql::{Client, Description, Rows, SessionState, TransactionState, Value};
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::Hold;
use tokio_util::sync::CancellationToken;

use super::cursor::RowSender;
use super::gather::ResultLimit;
use super::inline_read;
use super::reply_gate::CommitDependencies;
use super::rows::{self, Query};
use super::shortage::Waits;
use crate::branch::Branch;
use crate::branch::write_lock::Claim;
use crate::connection::allocator::Scope;
use crate::connection::authorizer::Mode;
use crate::connection::guard::{Ending, Shortage, cancelled};
use crate::connection::pool::Pooled;
use crate::connection::pragmas::{self, FOREIGN_KEYS, Handling, PragmaCall};
use crate::connection::{Connection, Purpose};
use crate::error::READ_ONLY;
use crate::vfs::{Access, Level};

/// What the writer holds for a session. Dropping it rolls back, and frees the write lock.
#[derive(Default)]
pub(super) struct SessionResources {
    connection: Option<Pooled>,
    pub claim: Option<Claim>,
    /// The transaction began with `BEGIN READONLY`.
    is_read_only: bool,
    /// Keeps the branch awake between the requests of a transaction.
    pub work: Option<Hold>,
}

/// Runs a session's statements, for the length of one request.
pub(super) struct Executor {
    branch: Arc<Branch>,
    cancel: CancellationToken,
    state: SessionState,
    resources: SessionResources,
    result_limit: ResultLimit,
    /// What the last statement failed for, if it could wait for that.
    shortage: Option<Shortage>,
    waits: Waits,
    client: Client,
    /// The session's temporary objects are gone. The whole request fails, so that it uses no table that they hid.
    lost_temporaries: bool,
    /// The commits that the results depend on, since this was last taken.
    pub dependencies: CommitDependencies,
}

impl Executor {
    pub fn new(
        branch: Arc<Branch>,
        cancel: CancellationToken,
        mut state: SessionState,
        client: Client,
        resources: Option<SessionResources>,
    ) -> Self {
        let is_open = state.transaction == TransactionState::Open;
        let resources = resources.filter(|resources| resources.work.is_some() == is_open);
        if is_open && resources.is_none() {
            state.transaction = TransactionState::Lost;
        }
        let lost_temporaries = state.pinned && resources.is_none();
        let resources = resources.unwrap_or_default();
        if let Some(claim) = &resources.claim {
            claim.set_in_use(true);
        }
        let result_limit = ResultLimit::new(branch.limits.max_result_bytes);
        Self {
            branch,
            cancel,
            state,
            resources,
            result_limit,
            shortage: None,
            waits: Waits::default(),
            client,
            lost_temporaries,
            dependencies: CommitDependencies::default(),
        }
    }

    pub fn state(&self) -> &SessionState {
        &self.state
    }

    pub fn is_autocommit(&self) -> bool {
        self.state.transaction == TransactionState::None
    }

    /// Ends the request. Returns what must be kept for the next, if anything.
    pub fn finish(mut self, close: bool) -> (SessionState, Option<SessionResources>) {
        if close {
            self.roll_back();
            self.state.transaction = TransactionState::None;
            self.state.pinned = false;
        }
        let Some(connection) = self.resources.connection.take() else { return (self.state, None) };
        if self.state.transaction == TransactionState::Open || (self.state.pinned && !self.lost_temporaries) {
            return (self.state, Some(SessionResources { connection: Some(connection), ..self.resources }));
        }
        self.branch.pool.put(connection);
        (self.state, None)
    }

    pub fn describe(&mut self, query: Query<'_>) -> Result<Description> {
        self.on_connection(Kind::Explain, Mode::Plain, Access::ReadOnly, |connection, _, _| {
            let mut description = rows::describe(connection, query.sql)?;
            if let Some(call) = connection.guard.take_pragma()
                && query.kind == Kind::Pragma
                && let Handling::Emulated(emulation) = pragmas::handling(&call.name)
            {
                description.columns = emulation.columns(&call);
            }
            Ok(description)
        })
    }

    pub async fn execute(&mut self, query: Query<'_>) -> Result<Rows> {
        if self.state.transaction == TransactionState::Lost {
            return self.execute_lost(query.kind);
        }
        if self.lost_temporaries {
            self.state.pinned = false;
            let message =
                "the session's temporary tables are gone, because its writer stopped; create them again";
            return Err(Error::new(ErrorCode::TransactionLost, message));
        }
        let was_autocommit = self.is_autocommit();
        let result = self.execute_until_there_is_room(query).await;
        self.waits.end_statement();
        if was_autocommit && result.is_ok() && query.kind == Kind::BeginReadOnly {
            self.resources.is_read_only = true;
        }
        result
    }

    /// A statement that is its own transaction leaves nothing behind if it fails, so it can wait and run again.
    async fn execute_until_there_is_room(&mut self, query: Query<'_>) -> Result<Rows> {
        let was_autocommit = self.is_autocommit();
        let committed_before = self.dependencies.committed;
        loop {
            self.shortage = None;
            let result = self.execute_with_lock_if_needed(query).await;
            self.relax_claim();
            let had_no_effect = was_autocommit
                && self.is_autocommit()
                && !self.lost_temporaries
                && self.dependencies.committed == committed_before
                && !query.row_sender.is_some_and(RowSender::has_begun);
            let Some(shortage) = self.shortage.filter(|_| result.is_err() && had_no_effect) else {
                return result;
            };
            if let Some(connection) = self.resources.connection.take_if(|_| !self.state.pinned) {
                self.branch.pool.put(connection);
            }
            if !self.waits.wait_for(shortage, &self.branch, &self.cancel).await {
                return result;
            }
        }
    }

    fn execute_lost(&mut self, kind: Kind) -> Result<Rows> {
        let cure = match kind {
            Kind::Rollback => None,
            Kind::Commit => Some("nothing of it was committed, so run it again"),
            _ => Some("send ROLLBACK, then run it again"),
        };
        if matches!(kind, Kind::Rollback | Kind::Commit) {
            self.state.transaction = TransactionState::None;
        }
        let Some(cure) = cure else { return Ok(Rows::default()) };
        let message = format!(
            "the transaction was rolled back, because it failed, was abandoned or lost its writer; {cure}"
        );
        Err(Error::new(ErrorCode::TransactionLost, message))
    }

    async fn execute_with_lock_if_needed(&mut self, query: Query<'_>) -> Result<Rows> {
        let level = self.level();
        if let Some(refusal) = self.refusal() {
            // SQLite does not ask again for a lock that it has, so a transaction that has written can only roll back.
            if level == Level::Writing && query.kind != Kind::Rollback {
                return Err(refusal);
            }
            let explain = |error: Error| if error.sql_code() == Some(READ_ONLY) { refusal } else { error };
            return self.attempt(query, Access::ReadOnly).map_err(explain);
        }
        if self.resources.is_read_only {
            return self.attempt(query, Access::ReadOnly);
        }
        if level == Level::Writing {
            return self.attempt(query, Access::Locked);
        }
        // A session with temporary tables may be writing to those, which needs no lock.
        let has_temporaries = self
            .resources
            .connection
            .as_ref()
            .is_some_and(|connection| connection.guard.side_effects().temporary_objects);
        if !query.kind.writes() || has_temporaries {
            if !self.is_autocommit() && level == Level::Unlocked && query.kind.may_read() {
                let branch = &self.branch;
                // A reader that cannot have a claim reads without one.
                let claim = branch.wait_for_lock(&self.cancel, async { Ok(branch.lock.soft().await) }).await;
                self.resources.claim = claim.ok().flatten();
            }
            let result = self.attempt(query, Access::NoLock);
            let wants_lock =
                self.resources.connection.as_ref().is_some_and(|connection| connection.file().wants_lock);
            if result.is_ok() || !wants_lock || self.state.transaction == TransactionState::Lost {
                return result;
            }
        }
        self.take_lock().await?;
        self.attempt(query, Access::Locked)
    }

    fn refusal(&self) -> Option<Error> {
        if self.client.read_only {
            return Some(Error::sql(READ_ONLY, "this token is read-only; use one that may write"));
        }
        self.branch.refusal()
    }

    fn level(&self) -> Level {
        self.resources.connection.as_ref().map_or(Level::Unlocked, |connection| connection.file().level())
    }

    fn is_stale(&self) -> bool {
        self.resources.connection.as_ref().is_some_and(|connection| connection.file().is_stale())
    }

    async fn take_lock(&mut self) -> Result<()> {
        // The snapshot is checked before the wait, to fail early, and again with the lock, when nobody else can commit.
        if !self.is_stale() {
            let branch = &self.branch;
            let claim = &mut self.resources.claim;
            let acquire = async {
                if !claim.as_ref().is_some_and(Claim::harden) {
                    *claim = Some(branch.lock.hard().await);
                }
                branch.blocks.writable().await
            };
            branch.wait_for_lock(&self.cancel, acquire).await?;
        }
        if self.is_stale() {
            let message = "database is locked: another transaction has committed since this one first read; roll \
                           back and run it again, or start it with BEGIN IMMEDIATE";
            return Err(Error::sql("SQLITE_BUSY_SNAPSHOT", message));
        }
        Ok(())
    }

    /// Keeps no more of the write lock than the transaction needs. After a commit that is none of it.
    fn relax_claim(&mut self) {
        match (self.level(), &self.resources.claim) {
            (Level::Writing, _) | (_, None) => {}
            (Level::Reading, Some(claim)) if !self.is_stale() => claim.soften(),
            _ => self.resources.claim = None,
        }
    }

    fn attempt(&mut self, query: Query<'_>, access: Access) -> Result<Rows> {
        let mode = match query.kind {
            Kind::Pragma => Mode::Pragma,
            Kind::Vacuum => Mode::Vacuum,
            _ => Mode::Plain,
        };
        self.on_connection(query.kind, mode, access, |connection, state, result_limit| {
            // A read that passes rows on has a seat by then.
            if query.kind == Kind::Query
                && access != Access::Locked
                && state.transaction == TransactionState::None
                && !state.pinned
            {
                connection.guard.let_start_again();
            }
            // A request may have many statements that are each too short to reach a checkpoint.
            connection.guard.checkpoint()?;
            let mut execute = || rows::execute(connection, query, result_limit);
            let mut result = if query.kind == Kind::DropTable && !state.pragmas.contains_key(FOREIGN_KEYS) {
                connection.without_key_actions(execute)
            } else {
                execute()
            };
            let is_lone_read = query.kind == Kind::Query && access == Access::NoLock && connection.is_clean();
            if is_lone_read && result.is_ok() && query.sql.len() <= rows::MAX_CACHED_SQL_BYTES {
                inline_read::note(connection, query.sql);
            }
            let (Some(call), Mode::Pragma) = (connection.guard.take_pragma(), mode) else {
                return result;
            };
            if let Handling::Emulated(emulation) = pragmas::handling(&call.name) {
                let mut answer = result.map(|_| emulation.answer(&call, &mut state.pragmas))?;
                if !query.want_rows {
                    answer.rows.clear();
                }
                return Ok(answer);
            }
            // SQLite's own count is that of one connection, and a session moves between them.
            if let (Ok(answer), "data_version") = (&mut result, call.name.as_str()) {
                let version = Value::Integer(connection.file().seen.get().cast_signed());
                for row in &mut answer.rows {
                    row.fill(version.clone());
                }
            }
            // Even a pragma that failed may have acted as it was prepared.
            if call.value.is_some() && (result.is_ok() || call.name != "encoding") {
                connection.note(&call, &mut state.pragmas)?;
            }
            result
        })
    }

    /// Runs `work` under the guard, then brings the session's state up to date.
    fn on_connection<T>(
        &mut self,
        kind: Kind,
        mode: Mode,
        access: Access,
        work: impl FnOnce(&mut Connection, &mut SessionState, &mut ResultLimit) -> Result<T>,
    ) -> Result<T> {
        if self.cancel.is_cancelled() {
            self.resources = SessionResources::default();
            self.lose_transaction(kind);
            return Err(cancelled());
        }
        let connection = match &mut self.resources.connection {
            Some(connection) => connection,
            none => {
                let connection = self.branch.pool.take(Purpose::Sessions, &self.state.pragmas)?;
                connection.counters.load(&connection.db, &self.state);
                none.insert(connection)
            }
        };
        let counted = Scope::enter(&connection.guard);
        let timeout = self.branch.statement_timeout(access == Access::Locked);
        connection.guard.arm(Mode::Plain, &self.cancel, Some(timeout));
        connection.file().access = access;
        connection.file().wants_lock = false;
        if kind == Kind::Vacuum {
            // An earlier VACUUM on this connection has used the setting up, so it is applied again.
            connection.settings.remove("page_size");
        }
        let result =
            connection.refresh_schema().and_then(|()| connection.apply(&self.state.pragmas)).and_then(|()| {
                connection.guard.set_mode(mode);
                connection.guard.take_pragma();
                work(connection, &mut self.state, &mut self.result_limit)
            });
        let Ending { fault, shortage } = connection.guard.disarm();
        drop(counted);
        self.shortage = shortage;
        connection.counters.save(&connection.db, &mut self.state);
        let dependencies = CommitDependencies::take(&mut connection.file());
        self.dependencies.add(dependencies);
        let is_open = !connection.db.is_autocommit();

        // SQLite hides some I/O errors: `integrity_check` lists them as rows.
        if let Some(fault) = fault
            && dependencies.committed.is_none()
        {
            self.roll_back();
            self.lose_transaction(kind);
            match &mut self.resources.connection {
                Some(connection) if self.state.pinned && !self.lost_temporaries => connection.shrink(),
                _ => self.resources = SessionResources::default(),
            }
            return Err(fault);
        }
        // `OR ROLLBACK` and `RAISE(ROLLBACK)` are the client's own doing, and end a transaction as in SQLite.
        let is_asked_for =
            |error: &Error| error.sql_code().is_some_and(|code| code.starts_with("SQLITE_CONSTRAINT"));
        match &result {
            _ if is_open => self.state.transaction = TransactionState::Open,
            Err(error) if !is_asked_for(error) || self.client.cannot_see_rollbacks => {
                self.lose_transaction(kind)
            }
            _ if self.state.transaction == TransactionState::Lost => {}
            _ => self.state.transaction = TransactionState::None,
        }
        if !is_open {
            self.after_transaction();
        }
        result
    }

    /// The transaction, if there was one, ended in a way that the statement did not ask for.
    fn lose_transaction(&mut self, kind: Kind) {
        self.resources.is_read_only = false;
        if self.state.transaction == TransactionState::Open {
            let is_its_end = matches!(kind, Kind::Commit | Kind::Rollback);
            self.state.transaction = if is_its_end { TransactionState::None } else { TransactionState::Lost };
        }
    }

    fn after_transaction(&mut self) {
        const DEFERRAL: &str = "defer_foreign_keys";
        self.resources.is_read_only = false;
        let Some(connection) = &mut self.resources.connection else { return };
        if !self.lost_temporaries {
            self.state.pinned = connection.has_temporary_objects();
        }
        // SQLite turns this pragma off by itself.
        if self.state.pragmas.contains_key(DEFERRAL) {
            let call = PragmaCall { name: DEFERRAL.to_owned(), value: None, is_on_main: true };
            if connection.note(&call, &mut self.state.pragmas).is_err() {
                self.resources = SessionResources::default();
            }
        }
    }

    fn roll_back(&mut self) {
        if let Some(connection) = &self.resources.connection
            && !connection.db.is_autocommit()
            && connection.db.execute_batch("ROLLBACK").is_err()
        {
            self.resources = SessionResources::default();
            self.lost_temporaries |= self.state.pinned;
        }
        self.resources.claim = None;
        self.after_transaction();
    }
}
