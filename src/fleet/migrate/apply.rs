//! Migrating one database.

use std::collections::BTreeMap;

use dormouse_core::Env;

use super::folder::Migrations;
use super::history::{self, History, State};
use super::run::Failure;
use super::script::Script;
use crate::fleet::session::{Halt, Session, Statement};
use crate::fleet::tenant::Dialect;
use crate::{BranchRef, Client, Error, ErrorCode, Result};

/// How often in a row a database may be busy or out of reach before it counts as failed.
const MAX_TRIES: u32 = 6;
/// What another run or a client that holds a lock causes: SQLite's code, and PostgreSQL's for a row that is there, a
/// deadlock and a serialization failure.
const CONFLICTS_AT_START: [&str; 3] = ["SQLITE_BUSY", "SQLITE_CONSTRAINT", "23505"];
const CONFLICTS: [&str; 2] = ["40P01", "40001"];

/// What a run does to each database.
pub(super) struct Plan<'a> {
    pub migrations: &'a Migrations,
    /// How many of the first files it is for.
    pub count: usize,
    /// Those files, for each engine among the databases. One that is refused stands in the way only of those that lack it.
    pub scripts: BTreeMap<Dialect, Vec<Result<Script>>>,
    pub is_baseline: bool,
}

/// What came of one database.
#[derive(Default)]
pub(super) struct Outcome {
    /// How many files this run applied, or marked.
    pub applied: usize,
    pub failure: Option<Failure>,
    /// How many of the first files it has had, if its history could be read.
    reached: Option<usize>,
}

impl Outcome {
    pub fn failed(failure: Failure) -> Self {
        Self { failure: Some(failure), ..Self::default() }
    }
}

/// Why a try at one database ended early.
struct Stopped {
    /// The place of the file, and the line.
    at: Option<(usize, Option<usize>)>,
    error: Error,
    /// Nothing is wrong with the file, so another look at the history may show how to go on.
    is_passing: bool,
}

impl From<Error> for Stopped {
    fn from(error: Error) -> Self {
        Self { at: None, is_passing: is_passing(&error), error }
    }
}

fn is_passing(error: &Error) -> bool {
    error.retryable() || matches!(error.code(), ErrorCode::OutcomeUnknown | ErrorCode::TransactionLost)
}

impl Plan<'_> {
    /// Brings `target` up to date.
    pub async fn apply(&self, client: &Client, target: &BranchRef) -> Outcome {
        let mut outcome = Outcome::default();
        let mut first_visit = None;
        let mut failures = 0;
        let stopped = loop {
            let before = (outcome.applied, outcome.reached);
            let tried = async {
                let visit = client.begin_visit(target).await?;
                let mut session = Session::open(client, target, &visit.url).await?;
                first_visit.get_or_insert(visit);
                self.apply_in(&mut session, &mut outcome).await
            };
            let Err(stopped) = tried.await else { break None };
            failures = if (outcome.applied, outcome.reached) == before { failures + 1 } else { 0 };
            if !stopped.is_passing || failures == MAX_TRIES {
                break Some(stopped);
            }
            Env::system().back_off(failures).await;
        };
        let mut ended = Ok(());
        if let Some(visit) = &first_visit {
            ended = client
                .end_visit(target, visit, outcome.reached.map(|count| self.migrations.mark(count)))
                .await;
        }
        let unmarked = |error: Error| {
            error.context("it is migrated, but its status does not show that until the next run")
        };
        let stopped = stopped.or(ended.map_err(unmarked).err().map(Stopped::from));
        outcome.failure = stopped.map(|Stopped { at, error, .. }| Failure {
            target: target.clone(),
            file: at.map(|(file, _)| self.migrations.files[file].file.clone()),
            line: at.and_then(|(_, line)| line),
            error,
            applied: outcome.applied,
            reset_to: first_visit.map(|visit| visit.head_lsn),
        });
        outcome
    }

    async fn apply_in(&self, session: &mut Session, outcome: &mut Outcome) -> Result<(), Stopped> {
        let files = &self.migrations.files;
        let dialect = session.dialect();
        let history = History::read(session).await?;
        let mut states = Vec::from_iter(files.iter().map(|file| history.state_of(file, files)));
        let reached = |states: &[State]| states.iter().take_while(|state| **state == State::Applied).count();
        let missing = Vec::from_iter((0..self.count).filter(|at| states[*at] != State::Applied));
        let (begin, commit) = (history::begin(dialect), Statement::own("COMMIT"));

        if self.is_baseline && !missing.is_empty() {
            let records =
                Vec::from_iter(missing.iter().map(|at| history::record(&files[*at], dialect, true)));
            let statements = Vec::from_iter(begin.iter().chain(&records).chain([&commit]));
            session
                .run(&statements)
                .await
                .map_err(|halt| stopped_by(halt, None, &statements, statements.len()))?;
            outcome.applied += missing.len();
            states[..self.count].fill(State::Applied);
        } else {
            for (at, state) in states[..self.count].iter().enumerate() {
                let unfinished =
                    if let State::Unfinished(error) = state { Some(error.clone()) } else { None };
                if let Some(error) = self.refusal(at, state, dialect).or(unfinished) {
                    return Err(Stopped { at: Some((at, None)), error, is_passing: false });
                }
            }
            for at in missing {
                outcome.reached = Some(reached(&states));
                let Script { preamble, statements, may_break_keys } =
                    self.scripts[&dialect][at].as_ref().expect("it was not refused");
                // The record comes first, so that a second run fails there, before it has done anything.
                let record = history::record(&files[at], dialect, false);
                let start = preamble.iter().chain(&begin).chain([&record]);
                let [before, after] =
                    history::count_broken_keys(&files[at]).map(|it| may_break_keys.then_some(it));
                let all = Vec::from_iter(
                    start.clone().chain(&before).chain(statements).chain(&after).chain([&commit]),
                );
                session.run(&all).await.map_err(|halt| stopped_by(halt, Some(at), &all, start.count()))?;
                outcome.applied += 1;
                states[at] = State::Applied;
            }
        }
        outcome.reached = Some(reached(&states));
        Ok(())
    }

    /// What is wrong with a file itself, for a database in which it has this state.
    fn refusal(&self, file: usize, state: &State, dialect: Dialect) -> Option<Error> {
        match state {
            State::Edited(error) => Some(error.clone()),
            State::Pending => self.scripts[&dialect][file].as_ref().err().cloned(),
            State::Applied | State::Unfinished(_) => None,
        }
    }

    /// The first such thing that the history of `target` shows. This changes nothing.
    pub async fn find_refusal(&self, client: &Client, target: &BranchRef) -> Result<Option<Error>> {
        let visit = client.begin_visit(target).await?;
        let history = History::read(&mut Session::open(client, target, &visit.url).await?).await;
        client.end_visit(target, &visit, None).await?;
        let (history, files, dialect) = (history?, &self.migrations.files, Dialect::of_url(&visit.url));
        Ok((0..self.count).find_map(|at| self.refusal(at, &history.state_of(&files[at], files), dialect)))
    }
}

/// The first `own` of the `statements` are ours.
fn stopped_by(halt: Halt, file: Option<usize>, statements: &[&Statement], own: usize) -> Stopped {
    let Halt { at, error } = halt;
    let has_code =
        |codes: &[&str]| error.sql_code().is_some_and(|code| codes.iter().any(|it| code.starts_with(it)));
    let is_conflict =
        has_code(&CONFLICTS) || (at.is_some_and(|at| at < own) && has_code(&CONFLICTS_AT_START));
    let line = at.and_then(|at| statements[at].line);
    let error = match error.sql_code() {
        Some(code @ "SQLITE_CONSTRAINT_NOTNULL") if line.is_none() => Error::sql(
            code,
            "it would leave rows whose foreign keys refer to nothing; delete those too, or keep what they refer to",
        ),
        Some(code @ "55P04") => {
            Error::sql(code, format!("{error}; a file is one transaction, so split it in two"))
        }
        _ => error,
    };
    Stopped { at: file.map(|file| (file, line)), is_passing: is_conflict || is_passing(&error), error }
}
