//! The client's half of a session.

use std::any::Any;
use std::sync::{Arc, Weak};

use async_trait::async_trait;

use super::{
    Client, Operation, Outcome, Request, Response, RowStream, RowsExt, SessionId, SessionState,
    TransactionState,
};
use crate::{BranchRef, ErrorCode, Result};

/// How many stopped writers one request may meet before its caller hears of it.
const MAX_ATTEMPTS: usize = 4;

/// A writer that runs SQL.
#[async_trait]
pub trait SqlEndpoint: Send + Sync + 'static {
    /// Runs the request, and answers once all that the answer shows is durable.
    ///
    /// [`ErrorCode::Stopped`] promises that no part of the request ran. If the future is dropped, the
    /// request may run in part or in whole.
    async fn run(&self, request: Request) -> Result<Response>;

    /// Rolls back and forgets what is kept for `session`, even if a request of it still runs.
    /// It returns at once, and may be called from any thread.
    fn close(&self, session: SessionId);
}

/// The way to a branch's current writer. The branch stays awake until this is dropped.
pub struct Route<E: ?Sized = dyn SqlEndpoint> {
    endpoint: Arc<E>,
    _hold: Box<dyn Any + Send + Sync>,
}

impl<E: ?Sized> Route<E> {
    /// A route to `endpoint` that drops `hold` when it ends.
    pub fn new(endpoint: Arc<E>, hold: impl Any + Send + Sync) -> Self {
        Self { endpoint, _hold: Box::new(hold) }
    }

    /// The writer.
    pub fn endpoint(&self) -> &Arc<E> {
        &self.endpoint
    }
}

/// The one thing that the data plane asks of the control plane.
#[async_trait]
pub trait Waker: Send + Sync + 'static {
    /// Wakes the branch if it is Cold, and holds it awake. For a branch that is awake this is cheap.
    async fn wake(&self, target: &BranchRef) -> Result<Route>;
}

/// The results of a request that may be answered in parts.
#[derive(Default)]
pub struct FirstPart {
    /// One for each operation. A large read has only its first rows here.
    pub results: Vec<Result<Outcome>>,
    /// The later rows of a large read.
    pub row_stream: Option<RowStream>,
}

impl FirstPart {
    /// The results, for a caller who may keep them for ever. So they no longer count against the memory budget.
    fn hand_over(mut self) -> Vec<Result<Outcome>> {
        for rows in self.results.iter_mut().flatten().flat_map(Outcome::rows_mut) {
            *rows.memory_mut() = None;
        }
        self.results
    }
}

/// A client's connection to a branch, which outlives any one writer.
///
/// It holds the branch awake only while a request runs or a transaction is open. Dropping it rolls
/// back an open transaction.
pub struct Session {
    waker: Arc<dyn Waker>,
    target: BranchRef,
    id: SessionId,
    state: SessionState,
    client: Client,
    /// Kept from `BEGIN` to the end of the transaction.
    route: Option<Route>,
    /// The writer that may keep something for this session.
    last_endpoint: Option<Weak<dyn SqlEndpoint>>,
}

impl Session {
    /// A new session. Nothing wakes until its first request.
    pub fn new(waker: Arc<dyn Waker>, target: BranchRef) -> Self {
        Self {
            waker,
            target,
            id: SessionId::unique(),
            state: SessionState::default(),
            client: Client::default(),
            route: None,
            last_endpoint: None,
        }
    }

    /// A new session that goes on from another's [`state`](Self::state). A transaction that was open
    /// there is [lost](TransactionState::Lost) here.
    pub fn resume(waker: Arc<dyn Waker>, target: BranchRef, state: SessionState) -> Self {
        let mut session = Self::new(waker, target);
        session.state = state;
        session.abandon();
        session
    }

    /// Starts it with the [pragmas](SessionState::pragmas) that another session has set.
    #[must_use]
    pub fn with_pragmas(mut self, pragmas: std::collections::BTreeMap<String, String>) -> Self {
        self.state.pragmas = pragmas;
        self
    }

    /// Says who sends its later requests.
    pub fn set_client(&mut self, client: Client) {
        self.client = client;
    }

    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }

    /// What the last response left.
    pub fn state(&self) -> &SessionState {
        &self.state
    }

    /// Runs `operations` in order, and returns a result for each once all that they show is durable.
    ///
    /// If this fails, or the future is dropped, a transaction that was open is
    /// [lost](TransactionState::Lost).
    pub async fn run(&mut self, operations: Vec<Operation>) -> Result<Vec<Result<Outcome>>> {
        self.send(operations.into(), false, false).await.map(FirstPart::hand_over)
    }

    /// As [`run`](Self::run), then ends the session and rolls back what it left open.
    pub async fn finish(mut self, operations: Vec<Operation>) -> Result<Vec<Result<Outcome>>> {
        self.send(operations.into(), true, false).await.map(FirstPart::hand_over)
    }

    /// As [`run`](Self::run), or with `close` as [`finish`](Self::finish). A large read outside a transaction may
    /// give only its first rows, and a [`RowStream`]. The session is free for other requests meanwhile.
    pub async fn run_in_parts(&mut self, operations: Arc<[Operation]>, close: bool) -> Result<FirstPart> {
        self.send(operations, close, true).await
    }

    /// Gives up what the writer keeps for this session, and lets the branch sleep. A transaction that
    /// was open is [lost](TransactionState::Lost).
    pub fn abandon(&mut self) {
        if let Some(endpoint) = self.last_endpoint.take().and_then(|last_endpoint| last_endpoint.upgrade()) {
            endpoint.close(self.id);
            // The close may land late, and must not end the next transaction.
            self.id = SessionId::unique();
        }
        self.route = None;
        if self.state.transaction == TransactionState::Open {
            self.state.transaction = TransactionState::Lost;
        }
    }

    async fn send(&mut self, operations: Arc<[Operation]>, close: bool, in_parts: bool) -> Result<FirstPart> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let route = match self.route.take() {
                Some(route) => route,
                None => self.waker.wake(&self.target).await?,
            };
            let request = Request {
                session: self.id,
                state: self.state.clone(),
                operations: operations.clone(),
                close,
                in_parts,
                read_only: self.client.read_only,
                cannot_see_rollbacks: self.client.cannot_see_rollbacks,
            };
            self.last_endpoint = Some(Arc::downgrade(&route.endpoint));
            let mut unanswered = AbandonOnDrop(Some(self));
            match route.endpoint.run(request).await {
                Ok(Response { state, results, has_more }) => {
                    unanswered.0 = None;
                    drop(unanswered);
                    if has_more {
                        let id = std::mem::replace(&mut self.id, SessionId::unique());
                        self.last_endpoint = None;
                        return Ok(FirstPart { results, row_stream: Some(RowStream::new(route, id)) });
                    }
                    if state.transaction == TransactionState::Open {
                        self.route = Some(route);
                    } else if !state.pinned {
                        self.last_endpoint = None;
                    }
                    self.state = state;
                    return Ok(FirstPart { results, row_stream: None });
                }
                Err(error) if error.code() == ErrorCode::Stopped && attempts < MAX_ATTEMPTS => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Without an answer nobody knows what the writer keeps, so it is told to keep nothing.
struct AbandonOnDrop<'a>(Option<&'a mut Session>);

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(session) = self.0.take() {
            session.abandon();
        }
    }
}
