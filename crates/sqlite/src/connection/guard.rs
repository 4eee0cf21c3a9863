//! Keeps a connection's SQL away from the host and within its time, and remembers why it was stopped.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse_core::{Error, ErrorCode, Result, format_duration, format_size};
use futures::FutureExt;
use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::branch::paused_clock::block_on;
use crate::connection::pragmas::{self, Handling, PragmaCall};
use crate::error::from_sqlite;
use crate::{Limits, vfs};

/// How many of SQLite's instructions run between two looks at the clock.
const INSTRUCTIONS_PER_CHECK: i32 = 4000;

/// What is being prepared or run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Anything else. Pragmas act as they are prepared, so here those that set something do nothing.
    #[default]
    Plain,
    /// A session's `PRAGMA`, which is meant to run.
    Pragma,
    /// A `VACUUM`, which attaches an unnamed database.
    Vacuum,
    /// Whatever the host runs on a raw connection.
    Raw,
    /// A dump, which writes to `sqlite_schema` to make its virtual tables.
    Dump,
    /// The engine's own tuning.
    Tuning,
    /// A small read on a runtime's thread. It may not prepare, wait, or run for long.
    InlineRead,
}

pub(crate) struct Guard {
    state: Mutex<State>,
    max_value_bytes: usize,
}

#[derive(Default)]
struct State {
    mode: Mode,
    cancel: Option<CancellationToken>,
    timeout: Option<Timeout>,
    /// The statement has committed. SQLite would still report an interruption, as if it had not.
    is_past_commit: bool,
    /// What SQLite knows only as an I/O error. The transaction must not commit.
    fault: Option<Error>,
    /// What SQLite knows only as "not authorized" or "interrupted".
    refusal: Option<Error>,
    pragma: Option<PragmaCall>,
    side_effects: SideEffects,
    /// How often the statement has been asked whether to go on.
    checks: u32,
    /// See [`Guard::prepared`].
    prepared: u64,
}

/// When a statement began, and how long it may run.
#[derive(Clone, Copy)]
struct Timeout {
    began: Instant,
    limit: Duration,
}

/// What SQL may have left on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SideEffects {
    pub temporary_objects: bool,
    /// Settings or attached databases that no session's state records.
    pub settings: bool,
}

impl Guard {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), max_value_bytes: limits.max_value_bytes })
    }

    pub fn install(self: &Arc<Self>, db: &mut rusqlite::Connection, limits: &Limits) -> rusqlite::Result<()> {
        let clamp = |bytes| i32::try_from(bytes).unwrap_or(i32::MAX);
        super::math::install(db)?;
        db.busy_timeout(Duration::ZERO)?;
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        db.set_limit(Limit::SQLITE_LIMIT_LENGTH, clamp(limits.max_value_bytes))?;
        db.set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, clamp(limits.max_statement_bytes()))?;
        db.set_limit(Limit::SQLITE_LIMIT_WORKER_THREADS, 0)?;
        let guard = self.clone();
        db.authorizer(Some(move |context: AuthContext<'_>| guard.state.lock().authorize(&context)))?;
        let guard = self.clone();
        db.progress_handler(INSTRUCTIONS_PER_CHECK, Some(move || guard.state.lock().interrupts()))
    }

    /// Sets the mode, the cancellation and the time limit of what runs next.
    pub fn arm(&self, mode: Mode, cancel: &CancellationToken, timeout: Option<Duration>) {
        let mut state = self.state.lock();
        let timeout = timeout.map(|limit| Timeout { began: Instant::now(), limit });
        *state = State {
            mode,
            cancel: Some(cancel.clone()),
            timeout,
            side_effects: state.side_effects,
            prepared: state.prepared,
            ..State::default()
        };
    }

    /// Lets the engine's own statements run, and returns the fault since [`arm`](Self::arm).
    pub fn disarm(&self) -> Option<Error> {
        let mut state = self.state.lock();
        let fault = state.fault.take();
        *state = State { side_effects: state.side_effects, prepared: state.prepared, ..State::default() };
        fault
    }

    /// Returns the mode that it replaces.
    pub fn set_mode(&self, mode: Mode) -> Mode {
        std::mem::replace(&mut self.state.lock().mode, mode)
    }

    pub fn side_effects(&self) -> SideEffects {
        self.state.lock().side_effects
    }

    /// A count that rises whenever a query is prepared, or prepared again, other than for tuning.
    pub fn prepared(&self) -> u64 {
        self.state.lock().prepared
    }

    /// The first pragma that was prepared since the last call.
    pub fn take_pragma(&self) -> Option<PragmaCall> {
        self.state.lock().pragma.take()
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
        state.is_past_commit = state.mode != Mode::Raw;
        Ok(())
    }

    /// Blocks this thread on a read of the store, for as long as the statement may run.
    pub fn wait<T>(&self, runtime: &Handle, read: impl Future<Output = Result<T>>) -> Result<T> {
        let mut read = pin!(read);
        if let Some(cached) = read.as_mut().now_or_never() {
            return cached;
        }
        let (cancel, timeout) = {
            let state = self.state.lock();
            state.check_fault()?;
            if state.mode == Mode::InlineRead {
                return Err(cancelled());
            }
            (state.cancel.clone().unwrap_or_default(), state.timeout)
        };
        let Timeout { began, limit } =
            timeout.unwrap_or(Timeout { began: Instant::now(), limit: Duration::MAX });
        block_on(runtime, async {
            let read = tokio::time::timeout(limit.saturating_sub(began.elapsed()), read);
            let read = cancel.run_until_cancelled(read).await.ok_or_else(cancelled)?;
            read.map_err(|_| timed_out(limit).context("waiting for the store"))?
        })
    }

    /// Blocks this thread on the statement's client. The wait may be as long as the statement's time, and does not
    /// count against it.
    pub fn pause<T>(&self, runtime: &Handle, client: impl Future<Output = T>) -> Result<T> {
        let (cancel, limit, began) = {
            let state = self.state.lock();
            state.check_fault()?;
            let limit = state.timeout.map_or(Duration::MAX, |timeout| timeout.limit);
            (state.cancel.clone().unwrap_or_default(), limit, Instant::now())
        };
        let waited = block_on(runtime, async {
            cancel.run_until_cancelled(tokio::time::timeout(limit, client)).await
        });
        if let Some(timeout) = &mut self.state.lock().timeout {
            timeout.began += began.elapsed();
        }
        waited.ok_or_else(cancelled)?.map_err(|_| timed_out(limit).context("waiting for its client to read"))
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
        if is_ours && let Some(refusal) = &state.refusal {
            return refusal.clone();
        }
        let (code, advice) = match error.sql_code() {
            Some(code @ "SQLITE_TOOBIG") => {
                (code, format!("a value or a row may have {}", format_size(self.max_value_bytes as u64)))
            }
            Some(code @ "SQLITE_FULL") => {
                let limit = format_size(vfs::MAX_SCRATCH_BYTES);
                (
                    code,
                    format!("check max_page_count and the temporary folder, where a file may have {limit}"),
                )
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

    fn interrupts(&mut self) -> bool {
        self.checks = self.checks.saturating_add(1);
        self.refusal = match self.timeout {
            // SQLite counts on from a statement's last run, so the first check may come at once.
            _ if self.mode == Mode::InlineRead => return self.checks > 1,
            _ if self.is_past_commit => return false,
            _ if self.is_cancelled() => Some(cancelled()),
            Some(Timeout { began, limit }) if began.elapsed() > limit => Some(timed_out(limit)),
            _ => return false,
        };
        true
    }

    fn authorize(&mut self, context: &AuthContext<'_>) -> Authorization {
        match context.action {
            _ if self.mode == Mode::InlineRead => Authorization::Deny,
            AuthAction::Select => {
                self.prepared += u64::from(self.mode != Mode::Tuning);
                Authorization::Allow
            }
            AuthAction::Attach { filename: "" }
                if matches!(self.mode, Mode::Vacuum | Mode::Raw | Mode::Dump) =>
            {
                self.side_effects.settings |= self.mode == Mode::Raw;
                Authorization::Allow
            }
            // A name that is an expression arrives as an unknown action.
            AuthAction::Attach { .. } | AuthAction::Unknown { code: rusqlite::ffi::SQLITE_ATTACH, .. } => {
                self.refuse(
                    "ATTACH and VACUUM INTO are not allowed; use a temporary table, or export the branch"
                        .into(),
                )
            }
            AuthAction::Function { function_name }
                if ["load_extension", "fts3_tokenizer"]
                    .iter()
                    .any(|name| name.eq_ignore_ascii_case(function_name)) =>
            {
                self.refuse(format!(
                    "{function_name}() is not allowed, because it would run code on the host"
                ))
            }
            AuthAction::Pragma { pragma_name, pragma_value } => self.authorize_pragma(PragmaCall {
                name: pragma_name.to_ascii_lowercase(),
                value: pragma_value.map(str::to_owned),
                is_on_main: context.database_name.is_none_or(|name| name.eq_ignore_ascii_case("main")),
            }),
            AuthAction::Insert { .. } if context.database_name == Some("temp") => {
                self.side_effects.temporary_objects = true;
                Authorization::Allow
            }
            _ => Authorization::Allow,
        }
    }

    fn authorize_pragma(&mut self, call: PragmaCall) -> Authorization {
        let is_allowed = match pragmas::handling(&call.name) {
            Handling::Refused => {
                return self
                    .refuse(format!("PRAGMA {} is not allowed, because it acts on the host", call.name));
            }
            Handling::Stateless => true,
            _ if call.value.is_none() => true,
            Handling::Setting { .. } | Handling::WriteOnly => {
                self.side_effects.settings |= self.mode == Mode::Raw;
                call.is_on_main && matches!(self.mode, Mode::Pragma | Mode::Raw | Mode::Dump)
            }
            Handling::Emulated(_) | Handling::Ignored => self.mode == Mode::Tuning,
        };
        self.pragma.get_or_insert(call);
        if is_allowed { Authorization::Allow } else { Authorization::Ignore }
    }

    fn refuse(&mut self, message: String) -> Authorization {
        self.refusal = Some(Error::sql("SQLITE_AUTH", message));
        Authorization::Deny
    }
}

pub(crate) fn cancelled() -> Error {
    let message =
        "the statement was cancelled, because its session was closed or its writer stopped; try again";
    Error::new(ErrorCode::Unavailable, message)
}

fn timed_out(limit: Duration) -> Error {
    let limit = format_duration(limit);
    let message =
        format!("the statement ran for more than {limit}; make it do less, or raise statement_timeout");
    Error::sql("SQLITE_INTERRUPT", message)
}
