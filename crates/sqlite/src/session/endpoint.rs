//! Takes sessions' requests, and keeps their transactions, temporary tables and paused reads in between.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::sql::{Operation, Outcome, Request, Response, SessionId, SqlEndpoint, TransactionState};
use dormouse_core::{Error, Result};
use dormouse_writer::{Blocker, Hold};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::cursor::{self, Cursor, Next, PauseLimits, RowSender};
use super::executor::{Executor, SessionResources};
use super::{discarded_setup, inline_read, operations, stale_counters};
use crate::branch::Branch;
use crate::connection::guard::cancelled;

pub(crate) struct Endpoint {
    branch: Arc<Branch>,
    sessions: Sessions,
    cursors: Mutex<HashMap<SessionId, OpenCursor>>,
    pauses: PauseLimits,
}

struct OpenCursor {
    cursor: Cursor,
    /// Keeps the branch at work until the last rows have left.
    _work: Hold,
}

type Sessions = Arc<Mutex<HashMap<SessionId, Slot>>>;

/// What is kept for one session. `began` is when its statement or transaction began.
enum Slot {
    Running { began: Instant, cancel: CancellationToken },
    Waiting { began: Instant, resources: SessionResources, since: Instant },
}

/// A request that runs. Unless it is [parked](Self::park), its end leaves nothing of the session.
struct RunningRequest {
    sessions: Sessions,
    session: SessionId,
    began: Instant,
    cancel: CancellationToken,
    is_parked: bool,
}

impl Endpoint {
    pub fn new(branch: Arc<Branch>, pauses: PauseLimits) -> Self {
        Self { branch, sessions: Sessions::default(), cursors: Mutex::default(), pauses }
    }

    /// Drops what is kept for every session. The branch must be stopping, so that none is kept again.
    pub fn close_all(&self) {
        self.cursors.lock().clear();
        self.sessions.lock().retain(|_, slot| matches!(slot, Slot::Running { .. }));
    }

    fn begin(&self, session: SessionId) -> Result<(RunningRequest, Option<SessionResources>)> {
        let mut sessions = self.sessions.lock();
        if matches!(sessions.get(&session), Some(Slot::Running { .. })) {
            return Err(Error::invalid("the session has a request under way; wait for its answer"));
        }
        let cancel = self.branch.stopping.child_token();
        let (began, resources) = match sessions.remove(&session) {
            Some(Slot::Waiting { began, resources, .. }) => {
                (resources.work.is_some().then_some(began), Some(resources))
            }
            _ => (None, None),
        };
        let began = began.unwrap_or_else(Instant::now);
        sessions.insert(session, Slot::Running { began, cancel: cancel.clone() });
        Ok((
            RunningRequest { sessions: self.sessions.clone(), session, began, cancel, is_parked: false },
            resources,
        ))
    }

    /// What stands in the way of a handoff.
    pub fn blocker(&self) -> Option<Blocker> {
        self.sessions.lock().values().find_map(|slot| match slot {
            Slot::Running { began, .. } => Blocker::of_work(began.elapsed(), None),
            Slot::Waiting { resources: SessionResources { work: None, .. }, .. } => {
                Some(Blocker::PinnedConnection)
            }
            Slot::Waiting { began, since, .. } => Blocker::of_work(began.elapsed(), Some(since.elapsed())),
        })
    }

    /// The cursor's next rows. It is kept for more unless they are its last.
    async fn advance(&self, session: SessionId, mut open: OpenCursor) -> Result<Next> {
        let next = open.cursor.next(&self.branch.blocks).await?;
        if matches!(next, Next::Part(_)) {
            self.cursors.lock().insert(session, open);
        }
        Ok(next)
    }

    async fn more(&self, request: Request) -> Result<Response> {
        let Request { session, state, .. } = request;
        let cursor = self.cursors.lock().remove(&session).ok_or_else(cancelled)?;
        Ok(match self.advance(session, cursor).await? {
            Next::Part(rows) => Response { state, results: vec![Ok(Outcome::Rows(rows))], has_more: true },
            Next::End(response) => cursor::last_response(response),
        })
    }
}

impl RunningRequest {
    async fn run(
        self,
        branch: Arc<Branch>,
        work: Hold,
        request: Request,
        resources: Option<SessionResources>,
        row_sender: Option<RowSender>,
    ) -> Result<Response> {
        let mut executor = Executor::new(
            branch.clone(),
            self.cancel.clone(),
            request.state.clone(),
            request.client(),
            resources,
        );
        let run = async move {
            let mut pending = operations::run(&mut executor, &request.operations, row_sender.as_ref()).await;
            discarded_setup::refuse(&request, executor.state(), &mut pending.results);
            (pending, executor.finish(request.close))
        };
        let (mut pending, (mut state, mut resources)) = branch.threads.drive(run).await?;

        let is_durable = {
            let mut durable = pin!(pending.wait_until_durable(&branch.blocks));
            tokio::select! {
                biased;
                is_durable = &mut durable => is_durable,
                // A close frees the lock at once. A commit is never cancelled, so the answer still waits.
                () = self.cancel.cancelled() => {
                    resources = None;
                    durable.await
                }
            }
        };
        let is_open = state.transaction == TransactionState::Open;
        let mut is_kept = false;
        if let Some(mut resources) = resources
            && is_durable
        {
            resources.work = is_open.then_some(work);
            is_kept = self.park(resources);
        }
        if is_open && !is_kept {
            state.transaction = TransactionState::Lost;
        }
        Ok(Response::new(state, pending.results))
    }

    /// Keeps `resources` for the session's next request. False if the session was closed meanwhile.
    fn park(mut self, resources: SessionResources) -> bool {
        // Looked at under the lock, so that a close either is seen here or finds what is parked.
        let mut sessions = self.sessions.lock();
        self.is_parked = !self.cancel.is_cancelled();
        if self.is_parked {
            if let Some(claim) = &resources.claim {
                claim.set_in_use(false);
            }
            sessions
                .insert(self.session, Slot::Waiting { began: self.began, resources, since: Instant::now() });
        }
        self.is_parked
    }
}

impl Drop for RunningRequest {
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
        if let Some(refusal) = stale_counters::refusal(&request) {
            return Ok(Response::new(request.state, vec![Err(refusal); request.operations.len()]));
        }
        let work = self.branch.admit()?;
        let session = request.session;
        let (running, resources) = self.begin(session)?;
        if resources.is_none()
            && let Some(mut pending) =
                inline_read::try_read(&self.branch, &request.state, &request.operations)
        {
            pending.wait_until_durable(&self.branch.blocks).await;
            // A client that makes one such call after another must not keep its thread for ever.
            tokio::task::coop::consume_budget().await;
            return Ok(Response::new(request.state, pending.results));
        }
        let branch = self.branch.clone();
        if resources.is_some() || !cursor::can_stream(&request) {
            return running.run(branch, work, request, resources, None).await;
        }
        let state = request.state.clone();
        let operations = request.operations.clone();
        let cursor_work = self.branch.admit()?;
        let cursor = Cursor::spawn(self.pauses.clone(), |row_sender| {
            running.run(branch, work, request, None, Some(row_sender))
        });
        Ok(match self.advance(session, OpenCursor { cursor, _work: cursor_work }).await? {
            Next::Part(rows) => cursor::first_response(state, &operations, rows),
            Next::End(response) => response,
        })
    }

    fn close(&self, session: SessionId) {
        self.cursors.lock().remove(&session);
        let mut sessions = self.sessions.lock();
        match sessions.get(&session) {
            Some(Slot::Running { cancel, .. }) => cancel.cancel(),
            _ => {
                sessions.remove(&session);
            }
        }
    }
}
