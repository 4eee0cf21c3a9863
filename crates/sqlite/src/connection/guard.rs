//! Keeps a connection's SQL within its time and its budgets, and remembers why it was stopped.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse_core::{Error, ErrorCode, Result, format_size};
use futures::FutureExt;
use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::hooks::AuthContext;
use rusqlite::limits::Limit;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::allocator;
use super::authorizer::{Authorizer, Mode, SideEffects};
use super::meter::{Accounts, Meter};
use super::pragmas::PragmaCall;
use super::timeout::Timeout;
use crate::Limits;
use crate::error::from_sqlite;
use crate::threads::pace::{self, NoSeat};
use crate::threads::paused_clock::block_on;

/// How many of SQLite's instructions run between two checkpoints.
const INSTRUCTIONS_PER_CHECK: i32 = 500;
/// An inline read is given up after this many.
const MAX_INLINE_CHECKS: u32 = 16;
/// Some of SQLite's steps read or write many pages, so a turn may also end after this many of those.
const PAGES_PER_CHECK: u32 = 32;
/// And one step can take long over a large value, so a statement's time and its turn are looked at when it allocates this much.
const LARGE_ALLOCATION_BYTES: u64 = 256 << 10;

pub(crate) struct Guard {
    pub meter: Meter,
    state: Mutex<State>,
    max_value_bytes: usize,
}

#[derive(Default)]
struct State {
    authorizer: Authorizer,
    cancel: Option<CancellationToken>,
    timeout: Option<Timeout>,
    /// The connection's temporary space when the statement began.
    temp_space_before: u64,
    can_start_again: bool,
    /// The statement has committed. SQLite would still report an interruption, as if it had not.
    is_past_commit: bool,
    is_reading_values: bool,
    /// What SQLite knows only as an I/O error, or as a lack of memory. The transaction must not commit.
    fault: Option<Error>,
    /// What SQLite knows only as "interrupted".
    interruption: Option<Error>,
    shortage: Option<Shortage>,
    /// How often the statement has been asked whether to go on, and how many pages it has moved.
    checks: u32,
    pages: u32,
}

/// What a statement failed for, and could wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    Memory,
    Seat,
}

/// What became of the statements since [`Guard::arm`].
pub(crate) struct Ending {
    pub fault: Option<Error>,
    pub shortage: Option<Shortage>,
}

impl Guard {
    pub fn new(limits: &Limits, accounts: &Accounts) -> Arc<Self> {
        Arc::new(Self {
            meter: Meter::new(accounts),
            state: Mutex::default(),
            max_value_bytes: limits.max_value_bytes,
        })
    }

    pub fn install(self: &Arc<Self>, db: &mut rusqlite::Connection, limits: &Limits) -> rusqlite::Result<()> {
        let clamp = |bytes| i32::try_from(bytes).unwrap_or(i32::MAX);
        allocator::look_for_statistics(db);
        super::math::install(db)?;
        super::random_blob::install(db)?;
        db.busy_timeout(Duration::ZERO)?;
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        db.set_limit(Limit::SQLITE_LIMIT_LENGTH, clamp(limits.max_value_bytes))?;
        db.set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, clamp(limits.max_statement_bytes()))?;
        db.set_limit(Limit::SQLITE_LIMIT_WORKER_THREADS, 0)?;
        let guard = self.clone();
        db.authorizer(Some(move |context: AuthContext<'_>| {
            guard.state.lock().authorizer.authorize(&context)
        }))?;
        let guard = self.clone();
        db.progress_handler(INSTRUCTIONS_PER_CHECK, Some(move || guard.interrupts()))
    }

    /// Sets the mode, the cancellation and the time limit of what runs next.
    pub fn arm(&self, mode: Mode, cancel: &CancellationToken, timeout: Option<Timeout>) {
        let mut state = self.state.lock();
        *state = State {
            authorizer: state.authorizer.next(mode),
            cancel: Some(cancel.clone()),
            timeout,
            temp_space_before: self.meter.temp_space(),
            ..State::default()
        };
    }

    /// Lets what runs next be stopped for a [`Shortage::Seat`]. It must only read, and have sent no rows.
    pub fn let_start_again(&self) {
        self.state.lock().can_start_again = true;
    }

    /// Lets the engine's own statements run.
    pub fn disarm(&self) -> Ending {
        let mut state = self.state.lock();
        let ending = Ending { fault: state.fault.take(), shortage: state.shortage };
        *state = State { authorizer: state.authorizer.next(Mode::Plain), ..State::default() };
        ending
    }

    /// Returns the mode that it replaces.
    pub fn set_mode(&self, mode: Mode) -> Mode {
        std::mem::replace(&mut self.state.lock().authorizer.mode, mode)
    }

    pub fn side_effects(&self) -> SideEffects {
        self.state.lock().authorizer.side_effects
    }

    /// A count that rises whenever a query is prepared, or prepared again, other than for tuning.
    pub fn prepared(&self) -> u64 {
        self.state.lock().authorizer.prepared
    }

    /// The first pragma that was prepared since the last call.
    pub fn take_pragma(&self) -> Option<PragmaCall> {
        self.state.lock().authorizer.pragma.take()
    }

    pub fn set_fault(&self, cause: Error) {
        self.state.lock().fault.get_or_insert(cause);
    }

    /// Fails with the fault, if there is one.
    pub fn check_fault(&self) -> Result<()> {
        self.state.lock().check_fault()
    }

    /// The last moment at which a statement can be stopped.
    pub fn allow_commit(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.check_fault()?;
        if state.is_cancelled() {
            return Err(cancelled());
        }
        state.is_past_commit = state.authorizer.mode != Mode::Raw;
        Ok(())
    }

    /// Takes memory for the statement, or says why it must fail.
    pub fn take_memory(&self, bytes: u64) -> Result<()> {
        self.meter.take_memory(bytes).inspect_err(|error| self.state.lock().note_shortage(error))
    }

    /// Takes temporary space for the statement, or says why it must fail.
    pub fn take_temp_space(&self, bytes: u64) -> Result<()> {
        self.meter.take_temp_space(bytes)?;
        let before = self.state.lock().temp_space_before;
        self.earn_time(|timeout| timeout.note_written(self.meter.temp_space().saturating_sub(before)));
        Ok(())
    }

    /// Tells the statement's time limit of some progress.
    pub fn earn_time(&self, note: impl FnOnce(&mut Timeout)) {
        if let Some(timeout) = &mut self.state.lock().timeout {
            note(timeout);
        }
    }

    /// Whether SQLite may allocate this much. If not, that is a fault, since SQLite does not report every failure.
    pub fn allocate(&self, bytes: u64) -> bool {
        let is_large = bytes >= LARGE_ALLOCATION_BYTES;
        if is_large && allocator::may_wait() {
            self.wait_for_turn();
        }
        let stop = if is_large { self.state.lock().reason_to_stop() } else { None };
        let Err(error) = stop.map_or_else(|| self.meter.take_memory(bytes), Err) else { return true };
        let mut state = self.state.lock();
        if !state.is_past_commit {
            state.note_shortage(&error);
            state.fault.get_or_insert(error);
        }
        // rusqlite panics if SQLite cannot copy a text value. That copy is at most twice what the connection has already,
        // unlike the zeros of a `zeroblob`, which may be refused.
        let may_copy_text =
            state.is_reading_values && bytes <= 2 * self.meter.memory() + LARGE_ALLOCATION_BYTES;
        let is_granted = state.is_past_commit || may_copy_text;
        if is_granted {
            self.meter.overdraw_memory(bytes);
        }
        is_granted
    }

    /// Runs `read`, which takes the values or the names of a row from SQLite.
    pub fn read_values<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        self.state.lock().is_reading_values = true;
        let values = read();
        let mut state = self.state.lock();
        state.is_reading_values = false;
        state.check_fault().and(values)
    }

    /// Waits for this thread's turn, and fails if the statement must stop.
    pub fn checkpoint(&self) -> Result<()> {
        let (cancel, can_start_again) = {
            let state = self.state.lock();
            // The engine's own statements, such as a rollback, are never stopped.
            if state.cancel.is_none() || state.is_past_commit || state.authorizer.mode == Mode::InlineRead {
                return Ok(());
            }
            (state.cancel.clone(), state.can_start_again)
        };
        let paced = pace::checkpoint(cancel.as_ref(), can_start_again);
        let mut state = self.state.lock();
        if let Err(NoSeat) = paced {
            state.shortage = Some(Shortage::Seat);
            return Err(no_seat());
        }
        state.reason_to_stop().map_or(Ok(()), Err)
    }

    /// SQLite reads or writes one page of a file. Now and then this waits for the thread's turn.
    pub fn count_page(&self) {
        let mut state = self.state.lock();
        state.pages = state.pages.wrapping_add(1);
        if state.pages.is_multiple_of(PAGES_PER_CHECK) {
            drop(state);
            self.wait_for_turn();
        }
    }

    /// It stops nothing, because SQLite would take that for an I/O error, and roll the whole transaction back.
    fn wait_for_turn(&self) {
        let state = self.state.lock();
        if state.authorizer.mode != Mode::InlineRead {
            let cancel = state.cancel.clone();
            drop(state);
            pace::checkpoint(cancel.as_ref(), false).expect("only work that can start again is stopped");
        }
    }

    fn interrupts(&self) -> bool {
        {
            let mut state = self.state.lock();
            state.checks = state.checks.saturating_add(1);
            if state.authorizer.mode == Mode::InlineRead {
                return state.checks > MAX_INLINE_CHECKS;
            }
        }
        !self.allows_long_step()
    }

    /// Waits for this thread's turn, and says whether the statement may take a step that cannot be interrupted.
    pub fn allows_long_step(&self) -> bool {
        if self.state.lock().authorizer.mode == Mode::InlineRead {
            return false;
        }
        let Err(reason) = self.checkpoint() else { return true };
        self.state.lock().interruption = Some(reason);
        false
    }

    /// Blocks this thread on the store, for as long as the statement may run.
    pub fn wait<T>(&self, runtime: &Handle, request: impl Future<Output = Result<T>>) -> Result<T> {
        let mut request = pin!(request);
        // Twice, because work that shares a runtime's thread yields now and then, and has nothing to wait for.
        if let Some(done) = (0..2).find_map(|_| request.as_mut().now_or_never()) {
            return done;
        }
        let (cancel, timeout) = {
            let state = self.state.lock();
            state.check_fault()?;
            if state.authorizer.mode == Mode::InlineRead {
                return Err(cancelled());
            }
            (state.cancel.clone().unwrap_or_default(), state.timeout.unwrap_or(Timeout::fixed(Duration::MAX)))
        };
        let request = async {
            let request = tokio::time::timeout(timeout.left(), request);
            let done = cancel.run_until_cancelled(request).await.ok_or_else(cancelled)?;
            done.map_err(|_| timeout.error().context("waiting for the store"))?
        };
        pace::idle(|| block_on(runtime, request))
    }

    /// Blocks this thread on the statement's client. The wait may be as long as the statement's time, and does not
    /// count against it.
    pub fn pause<T>(&self, runtime: &Handle, client: impl Future<Output = T>) -> Result<T> {
        let (cancel, timeout) = {
            let state = self.state.lock();
            state.check_fault()?;
            (state.cancel.clone().unwrap_or_default(), state.timeout.unwrap_or(Timeout::fixed(Duration::MAX)))
        };
        let began = Instant::now();
        let client =
            async { cancel.run_until_cancelled(tokio::time::timeout(timeout.limit(), client)).await };
        let waited = pace::idle(|| block_on(runtime, client));
        if let Some(timeout) = &mut self.state.lock().timeout {
            timeout.excuse(began.elapsed());
        }
        waited.ok_or_else(cancelled)?.map_err(|_| timeout.error().context("waiting for its client to read"))
    }

    /// The real cause of an error.
    pub fn explain(&self, error: rusqlite::Error) -> Error {
        let state = self.state.lock();
        let error = from_sqlite(error);
        let is_ours = matches!(error.sql_code(), Some("SQLITE_AUTH" | "SQLITE_INTERRUPT"))
            || error.message().starts_with("not authorized");
        if let Some(fault) = &state.fault {
            return fault.clone();
        }
        if is_ours && let Some(refusal) = state.interruption.as_ref().or(state.authorizer.refusal.as_ref()) {
            return refusal.clone();
        }
        let (code, advice) = match error.sql_code() {
            Some(code @ "SQLITE_TOOBIG") => {
                (code, format!("a value or a row may have {}", format_size(self.max_value_bytes as u64)))
            }
            Some(code)
                if ["vector_top_k", "libsql_vector_idx"].iter().any(|it| error.message().ends_with(it)) =>
            {
                (
                    code,
                    "libSQL's vector index is not built in; order by vector_distance_cos, or use vec0"
                        .to_owned(),
                )
            }
            Some(code @ "SQLITE_FULL") => {
                (code, "check max_page_count, and the space in the temporary folder".to_owned())
            }
            Some(code @ "SQLITE_IOERR") => {
                (code, "check that the temporary folder can be written".to_owned())
            }
            Some(code) if error.message().starts_with("no such module") => {
                let advice = "Dormouse has SQLite's own modules, and loads no other. To be rid of a table that \
                              needs one, export the branch and import the file, whose refusal says how";
                (code, advice.to_owned())
            }
            _ => return error,
        };
        Error::sql(code, format!("{error}; {advice}"))
    }
}

impl State {
    fn check_fault(&self) -> Result<()> {
        match &self.fault {
            Some(fault) => Err(fault.clone()),
            None => Ok(()),
        }
    }

    fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(CancellationToken::is_cancelled)
    }

    fn reason_to_stop(&self) -> Option<Error> {
        match self.timeout {
            _ if self.is_past_commit => None,
            _ if self.fault.is_some() => self.fault.clone(),
            _ if self.is_cancelled() => Some(cancelled()),
            Some(timeout) if timeout.left().is_zero() => Some(timeout.error()),
            _ => None,
        }
    }

    fn note_shortage(&mut self, refusal: &Error) {
        if refusal.code() == ErrorCode::Overloaded && self.fault.is_none() {
            self.shortage = Some(Shortage::Memory);
        }
    }
}

pub(crate) fn cancelled() -> Error {
    let message =
        "the statement was cancelled, because its session was closed or its writer stopped; try again";
    Error::new(ErrorCode::Unavailable, message)
}

fn no_seat() -> Error {
    Error::new(ErrorCode::Overloaded, "too many long statements are running; try again once some have ended")
}
