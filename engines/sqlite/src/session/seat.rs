//! One session's statements: which connection they run on, when they queue for the write lock, and what
//! becomes of their transaction. The futures here block, and are for `Threads::drive`.

use std::sync::Arc;

use dormouse_wire::sql::text::Kind;
use dormouse_wire::sql::{Client, Description, Rows, SessionState, TransactionState, Value};
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::Hold;
use tokio_util::sync::CancellationToken;

use super::gate::Exposure;
use super::quick;
use super::rows::{self, Budget, Query};
use crate::branch::Branch;
use crate::connection::{Connection, Purpose};
use crate::error::READ_ONLY;
use crate::guard::{Mode, cancelled};
use crate::lock::Claim;
use crate::pool::Pooled;
use crate::pragmas::{self, Call, FOREIGN_KEYS, Treatment};
use crate::vfs::{Access, Level};

/// What the writer has of a session. Dropping it rolls back, and frees the write lock.
#[derive(Default)]
pub(super) struct Kept {
    connection: Option<Pooled>,
    pub claim: Option<Claim>,
    /// The transaction began with `BEGIN READONLY`.
    is_read_only: bool,
    /// Keeps the branch awake between the requests of a transaction.
    pub work: Option<Hold>,
}

/// A session, for the length of one request.
pub(super) struct Seat {
    branch: Arc<Branch>,
    cancel: CancellationToken,
    state: SessionState,
    kept: Kept,
    budget: Budget,
    client: Client,
    /// Its temporary objects are gone. All of this request fails, lest it use tables that they hid.
    lost_temporaries: bool,
    /// What has run since this was last taken.
    pub exposure: Exposure,
}

impl Seat {
    pub fn new(
        branch: Arc<Branch>,
        cancel: CancellationToken,
        mut state: SessionState,
        client: Client,
        kept: Option<Kept>,
    ) -> Self {
        let is_open = state.transaction == TransactionState::Open;
        let kept = kept.filter(|kept| kept.work.is_some() == is_open);
        if is_open && kept.is_none() {
            state.transaction = TransactionState::Lost;
        }
        let (lost_temporaries, kept) = (state.pinned && kept.is_none(), kept.unwrap_or_default());
        if let Some(claim) = &kept.claim {
            claim.set_in_use(true);
        }
        let budget = Budget::new(branch.limits.max_result_bytes);
        Self { branch, cancel, state, kept, budget, client, lost_temporaries, exposure: Exposure::default() }
    }

    pub fn state(&self) -> &SessionState {
        &self.state
    }

    pub fn is_autocommit(&self) -> bool {
        self.state.transaction == TransactionState::None
    }

    /// Ends the request. Returns what must be kept for the next, if anything.
    pub fn leave(mut self, close: bool) -> (SessionState, Option<Kept>) {
        if close {
            self.roll_back();
            (self.state.transaction, self.state.pinned) = (TransactionState::None, false);
        }
        let Some(connection) = self.kept.connection.take() else { return (self.state, None) };
        if self.state.transaction == TransactionState::Open || (self.state.pinned && !self.lost_temporaries) {
            return (self.state, Some(Kept { connection: Some(connection), ..self.kept }));
        }
        self.branch.pool.put(connection);
        (self.state, None)
    }

    pub fn describe(&mut self, query: Query<'_>) -> Result<Description> {
        self.on_connection(Kind::Explain, Mode::Plain, |connection, _, _| {
            let mut description = rows::describe(connection, query.sql)?;
            if let Some(call) = connection.guard.take_pragma().filter(|_| query.kind == Kind::Pragma)
                && let Treatment::Imitated(imitation) = pragmas::treatment(&call.name)
            {
                description.columns = imitation.columns(&call);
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
        let result = self.execute_in_turn(query).await;
        if was_autocommit && result.is_ok() && query.kind == Kind::BeginReadOnly {
            self.kept.is_read_only = true;
        }
        self.relax_claim();
        result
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
        cure.map_or(Ok(Rows::default()), |cure| {
            let message = format!(
                "the transaction was rolled back, because it failed, was abandoned or lost its writer; {cure}"
            );
            Err(Error::new(ErrorCode::TransactionLost, message))
        })
    }

    async fn execute_in_turn(&mut self, query: Query<'_>) -> Result<Rows> {
        let level = self.level();
        if let Some(refusal) = self.refusal() {
            // SQLite does not ask again for a lock that it has, so a transaction that has written can only roll back.
            if level == Level::Writing && query.kind != Kind::Rollback {
                return Err(refusal);
            }
            let explain = |error: Error| if error.sql_code() == Some(READ_ONLY) { refusal } else { error };
            return self.attempt(query, Access::ReadOnly).map_err(explain);
        }
        if self.kept.is_read_only {
            return self.attempt(query, Access::ReadOnly);
        }
        if level == Level::Writing {
            return self.attempt(query, Access::Locked);
        }
        // A session with temporary tables may be writing to those, which needs no lock.
        let has_temporaries =
            self.kept.connection.as_ref().is_some_and(|kept| kept.guard.traces().temporary_objects);
        if !query.kind.writes() || has_temporaries {
            if !self.is_autocommit() && level == Level::Unlocked && query.kind.may_read() {
                let branch = &self.branch;
                // A reader that cannot have a claim reads without one.
                let claim = branch.queue(&self.cancel, async { Ok(branch.lock.soft().await) }).await;
                self.kept.claim = claim.ok().flatten();
            }
            let result = self.attempt(query, Access::NoLock);
            let wants_lock = self.kept.connection.as_ref().is_some_and(|kept| kept.file().wants_lock);
            if result.is_ok() || !wants_lock || self.state.transaction == TransactionState::Lost {
                return result;
            }
        }
        self.take_lock().await?;
        self.attempt(query, Access::Locked)
    }

    fn refusal(&self) -> Option<Error> {
        let of_token = || Error::sql(READ_ONLY, "this token is read-only; use one that may write");
        self.client.read_only.then(of_token).or_else(|| self.branch.refusal())
    }

    fn level(&self) -> Level {
        self.kept.connection.as_ref().map_or(Level::Unlocked, |kept| kept.file().level())
    }

    fn is_stale(&self) -> bool {
        self.kept.connection.as_ref().is_some_and(|kept| kept.file().is_stale())
    }

    async fn take_lock(&mut self) -> Result<()> {
        // Looked at before the wait, to fail early, and after it, when it can change no more.
        if !self.is_stale() {
            let (branch, claim) = (&self.branch, &mut self.kept.claim);
            let turn = async {
                if !claim.as_ref().is_some_and(Claim::harden) {
                    *claim = Some(branch.lock.hard().await);
                }
                branch.blocks.writable().await
            };
            branch.queue(&self.cancel, turn).await?;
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
        match (self.level(), &self.kept.claim) {
            (Level::Writing, _) | (_, None) => {}
            (Level::Reading, Some(claim)) if !self.is_stale() => claim.soften(),
            _ => self.kept.claim = None,
        }
    }

    fn attempt(&mut self, query: Query<'_>, access: Access) -> Result<Rows> {
        let mode = match query.kind {
            Kind::Pragma => Mode::Pragma,
            Kind::Vacuum => Mode::Vacuum,
            _ => Mode::Plain,
        };
        self.on_connection(query.kind, mode, |connection, state, budget| {
            connection.file().access = access;
            let mut execute = || rows::execute(connection, query, budget);
            let mut result = if query.kind == Kind::DropTable && !state.pragmas.contains_key(FOREIGN_KEYS) {
                connection.without_key_actions(execute)
            } else {
                execute()
            };
            let is_lone_read = query.kind == Kind::Query && access == Access::NoLock && connection.is_clean();
            if is_lone_read && result.is_ok() && query.sql.len() <= rows::MAX_CACHED_SQL_BYTES {
                quick::note(connection, query.sql);
            }
            let Some(call) = connection.guard.take_pragma().filter(|_| mode == Mode::Pragma) else {
                return result;
            };
            if let Treatment::Imitated(imitation) = pragmas::treatment(&call.name) {
                let mut answer = result.map(|_| imitation.answer(&call, &mut state.pragmas))?;
                answer.rows.retain(|_| query.want_rows);
                return Ok(answer);
            }
            // SQLite's own count is that of one connection, and a session moves between them.
            if let (Ok(answer), "data_version") = (&mut result, call.name.as_str()) {
                let version = Value::Integer(connection.file().seen.get().cast_signed());
                answer.rows.iter_mut().for_each(|row| row.fill(version.clone()));
            }
            // Even one that failed may have acted as it was prepared.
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
        work: impl FnOnce(&mut Connection, &mut SessionState, &mut Budget) -> Result<T>,
    ) -> Result<T> {
        if self.cancel.is_cancelled() {
            self.kept = Kept::default();
            self.lose_transaction(kind);
            return Err(cancelled());
        }
        let connection = match &mut self.kept.connection {
            Some(connection) => connection,
            none => {
                let connection = self.branch.pool.take(Purpose::Sessions, &self.state.pragmas)?;
                connection.counters.load(&connection.db, &self.state);
                none.insert(connection)
            }
        };
        connection.guard.arm(Mode::Plain, &self.cancel, Some(self.branch.statement_timeout()));
        connection.file().wants_lock = false;
        if kind == Kind::Vacuum {
            // An earlier VACUUM on this connection has used the setting up, so it is applied again.
            connection.settings.remove("page_size");
        }
        let result =
            connection.refresh_schema().and_then(|()| connection.apply(&self.state.pragmas)).and_then(|()| {
                connection.guard.set_mode(mode);
                connection.guard.take_pragma();
                work(connection, &mut self.state, &mut self.budget)
            });
        let fault = connection.guard.disarm();
        connection.counters.save(&connection.db, &mut self.state);
        let exposure = Exposure::take(&mut connection.file());
        self.exposure.add(exposure);
        let is_open = !connection.db.is_autocommit();

        // SQLite hides some I/O errors: `integrity_check` lists them as rows.
        if let Some(fault) = fault.filter(|_| exposure.committed.is_none()) {
            self.roll_back();
            self.lose_transaction(kind);
            match &mut self.kept.connection {
                Some(connection) if self.state.pinned && !self.lost_temporaries => connection.shrink(),
                _ => self.kept = Kept::default(),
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
        self.kept.is_read_only = false;
        if self.state.transaction == TransactionState::Open {
            let is_its_end = matches!(kind, Kind::Commit | Kind::Rollback);
            self.state.transaction = if is_its_end { TransactionState::None } else { TransactionState::Lost };
        }
    }

    fn after_transaction(&mut self) {
        const DEFERRAL: &str = "defer_foreign_keys";
        self.kept.is_read_only = false;
        let Some(connection) = &mut self.kept.connection else { return };
        if !self.lost_temporaries {
            self.state.pinned = connection.has_temporary_objects();
        }
        // SQLite turns this one off by itself.
        if self.state.pragmas.contains_key(DEFERRAL) {
            let call = Call { name: DEFERRAL.to_owned(), value: None, is_on_main: true };
            if connection.note(&call, &mut self.state.pragmas).is_err() {
                self.kept = Kept::default();
            }
        }
    }

    fn roll_back(&mut self) {
        if let Some(connection) = &self.kept.connection
            && !connection.db.is_autocommit()
            && connection.db.execute_batch("ROLLBACK").is_err()
        {
            self.kept = Kept::default();
            self.lost_temporaries |= self.state.pinned;
        }
        self.kept.claim = None;
        self.after_transaction();
    }
}
