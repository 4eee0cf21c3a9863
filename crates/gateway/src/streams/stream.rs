//! One client's stream: a session, and its stored SQL.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::budget::Reservation;
use dormouse_core::sql::{
    Client, FirstPart, Operation, Outcome, RowStream, Session, SessionState, TransactionState, Waker,
};
use dormouse_core::{BranchRef, Error, Result};

use crate::Limits;
use crate::hrana::{self, Answer, Plan, Request, StoredSql};

pub(crate) struct Stream {
    waker: Arc<dyn Waker>,
    session: Session,
    stored: StoredSql,
    closed: bool,
}

impl Stream {
    /// A stream that goes on from `state`. A transaction that was open in it is lost.
    pub fn new(waker: Arc<dyn Waker>, target: BranchRef, state: SessionState) -> Self {
        let session = Session::resume(waker.clone(), target, state);
        Self { waker, session, stored: StoredSql::default(), closed: false }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn in_transaction(&self) -> bool {
        self.session.state().transaction == TransactionState::Open
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// The size of what its client has had it keep.
    pub fn stored_bytes(&self) -> usize {
        let pragmas = self.session.state().pragmas.iter().map(|(name, value)| name.len() + value.len());
        self.stored.bytes() + pragmas.sum::<usize>()
    }

    /// Rolls back, and lets the branch sleep. The stream refuses the rest of that transaction.
    pub fn abandon(&mut self) {
        self.session.abandon();
    }

    /// Runs a pipeline, as at most one request to the writer. The answers may lack a large read's later rows.
    ///
    /// A stream that [has state](has_state) gets a failure in its answers. Otherwise, if this fails or the future
    /// is dropped, the stream is as it was (even if the pipeline would have closed it), except that its transaction
    /// is lost.
    pub async fn run(
        &mut self,
        requests: Vec<Request>,
        limits: &Limits,
        client: Client,
        memory: &mut Reservation,
    ) -> Result<(Vec<Answer>, Option<RowStream>)> {
        self.session.set_client(client);
        let (plan, operations) = self.plan(requests, limits);
        // The copies of stored SQL are made already, so only a few may wait for their room.
        let copies = plan.copied_bytes as u64;
        let patience = if copies <= memory.bytes() { limits.body_timeout } else { Duration::ZERO };
        let ran = if let Err(refusal) = memory.resize_within(memory.bytes() + copies, patience).await {
            Err(refusal)
        } else if operations.is_empty() {
            Ok(FirstPart::default())
        } else if plan.close {
            // The stream keeps a copy of the session, in case the request fails and its client sends it again.
            let copy = self.resumed(self.session.state().clone());
            std::mem::replace(&mut self.session, copy).run_in_parts(operations.clone(), true).await
        } else {
            self.session.run_in_parts(operations.clone(), false).await
        };
        let state = self.session.state();
        let in_transaction = state.transaction != TransactionState::None;
        match ran {
            Ok(FirstPart { results, row_stream }) => {
                Ok((self.finish(plan, &operations, results), row_stream))
            }
            Err(cause) if in_transaction || (has_state(state) && !plan.close) => {
                Ok((self.fail(plan, &operations, &cause), None))
            }
            Err(cause) => Err(cause),
        }
    }

    /// Answers a pipeline that may not run, and loses the stream's transaction.
    pub fn refuse(&mut self, requests: Vec<Request>, limits: &Limits, cause: &Error) -> Vec<Answer> {
        let (plan, operations) = self.plan(requests, limits);
        self.fail(plan, &operations, cause)
    }

    fn plan(&self, requests: Vec<Request>, limits: &Limits) -> (Plan, Arc<[Operation]>) {
        let mut plan = Plan::new(requests, self.stored.clone(), self.session.state().transaction, limits);
        let operations = std::mem::take(&mut plan.operations).into();
        (plan, operations)
    }

    fn fail(&mut self, plan: Plan, operations: &[Operation], cause: &Error) -> Vec<Answer> {
        let mut state = self.session.state().clone();
        let was_in_transaction = state.transaction != TransactionState::None;
        let results = hrana::fail_operations(operations, &mut state.transaction, cause);
        if was_in_transaction {
            // Dropping the old session has its writer roll back.
            self.session = self.resumed(state);
        }
        self.finish(plan, operations, results)
    }

    fn finish(&mut self, plan: Plan, operations: &[Operation], results: Vec<Result<Outcome>>) -> Vec<Answer> {
        self.stored = plan.stored.clone();
        self.closed = plan.close;
        plan.answers(operations, results)
    }

    fn resumed(&self, state: SessionState) -> Session {
        Session::resume(self.waker.clone(), self.session.target().clone(), state)
    }
}

/// Whether a stream's later statements would mean something else on a new one.
///
/// Hrana lets a client take an HTTP error for the end of its stream, and some then open another with no word. So
/// such a stream gets no HTTP error: its requests fail, and it keeps a baton.
pub(crate) fn has_state(state: &SessionState) -> bool {
    state.transaction != TransactionState::None || state.pinned || !state.pragmas.is_empty()
}
