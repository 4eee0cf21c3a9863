//! Takes sessions' requests, and keeps their transactions, temporary tables and paused reads in between.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_wire::sql::{Operation, Outcome, Request, Response, SessionId, SqlEndpoint, TransactionState};
use dormouse_wire::{Error, Result};
use dormouse_writer::{Blocker, Hold};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::cursor::{self, Cursor, Next, Tap};
use super::seat::{Kept, Seat};
use super::{forgotten, operations, quick, unused};
use crate::branch::Branch;
use crate::guard::cancelled;

pub(crate) struct Endpoint {
    branch: Arc<Branch>,
    sessions: Sessions,
    /// Each keeps the branch at work until its last rows have left.
    cursors: Mutex<HashMap<SessionId, (Cursor, Hold)>>,
    /// How many reads may pause: on this branch, and on all together.
    pauses: [Arc<Semaphore>; 2],
}

type Sessions = Arc<Mutex<HashMap<SessionId, Slot>>>;

/// Each has the time when its statement or transaction began.
enum Slot {
    Running(Instant, CancellationToken),
    /// And since when it has waited.
    Waiting(Instant, Kept, Instant),
}

/// A request that runs. Unless it is [parked](Self::park), its end leaves nothing of the session.
struct Turn {
    sessions: Sessions,
    session: SessionId,
    began: Instant,
    cancel: CancellationToken,
    is_parked: bool,
}

impl Endpoint {
    pub fn new(branch: Arc<Branch>, pauses: [Arc<Semaphore>; 2]) -> Self {
        Self { branch, sessions: Sessions::default(), cursors: Mutex::default(), pauses }
    }

    /// Drops what is kept for every session. The branch must be stopping, so that none is kept again.
    pub fn close_all(&self) {
        self.cursors.lock().clear();
        self.sessions.lock().retain(|_, slot| matches!(slot, Slot::Running(..)));
    }

    fn begin(&self, session: SessionId) -> Result<(Turn, Option<Kept>)> {
        let mut sessions = self.sessions.lock();
        if matches!(sessions.get(&session), Some(Slot::Running(..))) {
            return Err(Error::invalid("the session has a request under way; wait for its answer"));
        }
        let cancel = self.branch.stopping.child_token();
        let (began, kept) = match sessions.remove(&session) {
            Some(Slot::Waiting(began, kept, _)) => (kept.work.is_some().then_some(began), Some(kept)),
            _ => (None, None),
        };
        let began = began.unwrap_or_else(Instant::now);
        sessions.insert(session, Slot::Running(began, cancel.clone()));
        Ok((Turn { sessions: self.sessions.clone(), session, began, cancel, is_parked: false }, kept))
    }

    /// What stands in the way of a handoff.
    pub fn blocker(&self) -> Option<Blocker> {
        self.sessions.lock().values().find_map(|slot| match slot {
            Slot::Running(began, _) => Blocker::of_work(began.elapsed(), None),
            Slot::Waiting(_, Kept { work: None, .. }, _) => Some(Blocker::PinnedConnection),
            Slot::Waiting(began, _, paused) => Blocker::of_work(began.elapsed(), Some(paused.elapsed())),
        })
    }

    /// The cursor's next rows. It is kept for more unless they are its last.
    async fn advance(&self, session: SessionId, (mut cursor, work): (Cursor, Hold)) -> Result<Next> {
        let next = cursor.next(&self.branch.blocks).await?;
        if matches!(next, Next::Part(_)) {
            self.cursors.lock().insert(session, (cursor, work));
        }
        Ok(next)
    }

    async fn more(&self, Request { session, state, .. }: Request) -> Result<Response> {
        let cursor = self.cursors.lock().remove(&session).ok_or_else(cancelled)?;
        Ok(match self.advance(session, cursor).await? {
            Next::Part(rows) => Response { state, results: vec![Ok(Outcome::Rows(rows))], has_more: true },
            Next::End(response) => cursor::closing(response),
        })
    }
}

impl Turn {
    async fn run(
        self,
        (branch, work): (Arc<Branch>, Hold),
        request: Request,
        kept: Option<Kept>,
        tap: Option<Tap>,
    ) -> Result<Response> {
        let mut seat =
            Seat::new(branch.clone(), self.cancel.clone(), request.state.clone(), request.client(), kept);
        let run = async move {
            let mut answers = operations::run(&mut seat, &request.operations, tap.as_ref()).await;
            unused::refuse(&request, seat.state(), &mut answers.results);
            (answers, seat.leave(request.close))
        };
        let (mut answers, (mut state, mut kept)) = branch.threads.drive(run).await?;

        let is_durable = {
            let mut settle = pin!(answers.settle(&branch.blocks));
            tokio::select! {
                biased;
                is_durable = &mut settle => is_durable,
                // A close frees the lock at once. A commit is never cancelled, so the answer still waits.
                () = self.cancel.cancelled() => {
                    kept = None;
                    settle.await
                }
            }
        };
        let is_open = state.transaction == TransactionState::Open;
        let is_kept = kept.filter(|_| is_durable).is_some_and(|mut kept| {
            kept.work = is_open.then_some(work);
            self.park(kept)
        });
        if is_open && !is_kept {
            state.transaction = TransactionState::Lost;
        }
        Ok(Response::new(state, answers.results))
    }

    /// Keeps `kept` for the session's next request. False if the session was closed meanwhile.
    fn park(mut self, kept: Kept) -> bool {
        // Looked at under the lock, so that a close either is seen here or finds what is parked.
        let mut sessions = self.sessions.lock();
        self.is_parked = !self.cancel.is_cancelled();
        if self.is_parked {
            kept.claim.iter().for_each(|claim| claim.set_in_use(false));
            sessions.insert(self.session, Slot::Waiting(self.began, kept, Instant::now()));
        }
        self.is_parked
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if !self.is_parked {
            self.cancel.cancel();
            self.sessions.lock().remove(&self.session);
        }
    }
}

#[async_trait]
impl SqlEndpoint for Endpoint {
    async fn run(&self, request: Request) -> Result<Response> {
        if matches!(&request.operations[..], [Operation::More]) {
            return self.more(request).await;
        }
        if let Some(refusal) = forgotten::refusal(&request) {
            return Ok(Response::new(request.state, vec![Err(refusal); request.operations.len()]));
        }
        let (work, session) = (self.branch.admit()?, request.session);
        let (turn, kept) = self.begin(session)?;
        if kept.is_none()
            && let Some(mut answers) = quick::try_read(&self.branch, &request.state, &request.operations)
        {
            answers.settle(&self.branch.blocks).await;
            // A client that makes one such call after another must not keep its thread for ever.
            tokio::task::coop::consume_budget().await;
            return Ok(Response::new(request.state, answers.results));
        }
        let place = (self.branch.clone(), work);
        if kept.is_some() || !cursor::fits(&request) {
            return turn.run(place, request, kept, None).await;
        }
        let (state, operations, work) =
            (request.state.clone(), request.operations.clone(), self.branch.admit()?);
        let cursor = Cursor::spawn(self.pauses.clone(), |tap| turn.run(place, request, None, Some(tap)));
        Ok(match self.advance(session, (cursor, work)).await? {
            Next::Part(rows) => cursor::opening(state, &operations, rows),
            Next::End(response) => response,
        })
    }

    fn close(&self, session: SessionId) {
        self.cursors.lock().remove(&session);
        let mut sessions = self.sessions.lock();
        match sessions.get(&session) {
            Some(Slot::Running(_, cancel)) => cancel.cancel(),
            _ => drop(sessions.remove(&session)),
        }
    }
}
