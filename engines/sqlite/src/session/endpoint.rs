//! Takes sessions' requests, and keeps their transactions and temporary tables in between.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_wire::sql::{Request, Response, SessionId, SqlEndpoint, TransactionState};
use dormouse_wire::{Error, Result};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::seat::{Kept, Seat};
use super::{operations, quick};
use crate::branch::Branch;

pub(crate) struct Endpoint {
    branch: Arc<Branch>,
    sessions: Mutex<HashMap<SessionId, Slot>>,
}

enum Slot {
    Running(CancellationToken),
    Waiting(Kept),
}

/// A request that runs. Unless it is [parked](Self::park), its end leaves nothing of the session.
struct Turn<'a> {
    endpoint: &'a Endpoint,
    session: SessionId,
    cancel: CancellationToken,
    is_parked: bool,
}

impl Endpoint {
    pub fn new(branch: Arc<Branch>) -> Self {
        Self { branch, sessions: Mutex::default() }
    }

    /// Drops what is kept for every session. The branch must be stopping, so that none is kept again.
    pub fn close_all(&self) {
        self.sessions.lock().retain(|_, slot| matches!(slot, Slot::Running(_)));
    }

    fn begin(&self, session: SessionId) -> Result<(Turn<'_>, Option<Kept>)> {
        let mut sessions = self.sessions.lock();
        if matches!(sessions.get(&session), Some(Slot::Running(_))) {
            return Err(Error::invalid("the session has a request under way; wait for its answer"));
        }
        let cancel = self.branch.stopping.child_token();
        let kept = match sessions.insert(session, Slot::Running(cancel.clone())) {
            Some(Slot::Waiting(kept)) => Some(kept),
            _ => None,
        };
        Ok((Turn { endpoint: self, session, cancel, is_parked: false }, kept))
    }
}

impl Turn<'_> {
    /// Keeps `kept` for the session's next request. False if the session was closed meanwhile.
    fn park(mut self, kept: Kept) -> bool {
        // Looked at under the lock, so that a close either is seen here or finds what is parked.
        let mut sessions = self.endpoint.sessions.lock();
        self.is_parked = !self.cancel.is_cancelled();
        if self.is_parked {
            kept.claim.iter().for_each(|claim| claim.set_in_use(false));
            sessions.insert(self.session, Slot::Waiting(kept));
        }
        self.is_parked
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if !self.is_parked {
            self.cancel.cancel();
            self.endpoint.sessions.lock().remove(&self.session);
        }
    }
}

#[async_trait]
impl SqlEndpoint for Endpoint {
    async fn run(&self, request: Request) -> Result<Response> {
        let Request { session, state, operations, close } = request;
        let work = self.branch.admit()?;
        let (turn, kept) = self.begin(session)?;
        if kept.is_none()
            && let Some(mut answers) = quick::try_read(&self.branch, &state, &operations)
        {
            answers.settle(&self.branch.blocks).await;
            // A client that makes one such call after another must not keep its thread for ever.
            tokio::task::coop::consume_budget().await;
            return Ok(Response { state, results: answers.results });
        }
        let mut seat = Seat::new(self.branch.clone(), turn.cancel.clone(), state, kept);
        let run = async move { (operations::run(&mut seat, &operations).await, seat.leave(close)) };
        let (mut answers, (mut state, mut kept)) = self.branch.threads.drive(run).await?;

        let is_durable = {
            let mut settle = pin!(answers.settle(&self.branch.blocks));
            tokio::select! {
                biased;
                is_durable = &mut settle => is_durable,
                // A close frees the lock at once. A commit is never cancelled, so the answer still waits.
                () = turn.cancel.cancelled() => {
                    kept = None;
                    settle.await
                }
            }
        };
        let is_open = state.transaction == TransactionState::Open;
        let is_kept = kept.filter(|_| is_durable).is_some_and(|mut kept| {
            kept.work = is_open.then_some(work);
            turn.park(kept)
        });
        if is_open && !is_kept {
            state.transaction = TransactionState::Lost;
        }
        Ok(Response { state, results: answers.results })
    }

    fn close(&self, session: SessionId) {
        let mut sessions = self.sessions.lock();
        match sessions.get(&session) {
            Some(Slot::Running(cancel)) => cancel.cancel(),
            _ => drop(sessions.remove(&session)),
        }
    }
}
