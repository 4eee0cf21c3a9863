//! A large read, whose rows leave in parts. It pauses while its client has not asked for the last part.
//!
//! Only a request that is one read outside a transaction is answered so. All of its answer but the rows is known
//! from the start, and it has no lock that a slow client could keep from others.

use std::sync::{Arc, OnceLock};

use dormouse_core::sql::{Operation, Outcome, Request, Response, Rows, SessionState, TransactionState};
use dormouse_core::{Error, ErrorCode, Lsn, Result};
use dormouse_writer::Blocks;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::connection::Connection;
use crate::connection::guard::cancelled;
use crate::threads::pace;

/// A part ends with the row that takes it past this.
pub(super) const PART_BYTES: usize = 256 << 10;

struct Part {
    rows: Rows,
    /// The newest commit that the rows may show.
    seen: Lsn,
}

/// A paused read keeps its seat, so only so many may pause: on one branch, and on all together.
#[derive(Clone)]
pub(crate) struct PauseLimits {
    pub branch: Arc<Semaphore>,
    pub engine: Arc<Semaphore>,
}

/// The statement's end of a [`Cursor`].
pub(super) struct RowSender {
    parts: mpsc::Sender<Part>,
    runtime: Handle,
    limits: PauseLimits,
    /// One of each of the `limits`, from the first pause on.
    permits: OnceLock<[OwnedSemaphorePermit; 2]>,
}

/// The client's end. Dropping it ends the read.
pub(super) struct Cursor {
    parts: mpsc::Receiver<Part>,
    end: AbortOnDropHandle<Result<Response>>,
}

pub(super) enum Next {
    Part(Rows),
    /// With the last rows.
    End(Response),
}

/// Whether the request may be answered in parts, if its statement turns out to be a large read.
pub(super) fn can_stream(request: &Request) -> bool {
    let Request { state, operations, in_parts, .. } = request;
    let is_one_statement = match operations.first() {
        Some(Operation::Batch(steps)) => matches!(&steps[..], [step] if step.condition.is_none()),
        first => matches!(first, Some(Operation::Execute(_))),
    };
    *in_parts
        && state.transaction == TransactionState::None
        && !state.pinned
        && is_one_statement
        && operations[1..].iter().all(|later| matches!(later, Operation::GetAutocommit))
}

/// The answer to a request that [`can_stream`], with these as its first rows.
pub(super) fn first_response(state: SessionState, operations: &[Operation], rows: Rows) -> Response {
    let first = match operations[0] {
        Operation::Batch(_) => Outcome::Batch(vec![Some(Ok(rows))]),
        _ => Outcome::Rows(rows),
    };
    let later = operations[1..].iter().map(|_| Outcome::Autocommit(true));
    Response { state, results: [first].into_iter().chain(later).map(Ok).collect(), has_more: true }
}

/// The last rows of such a request's whole answer.
pub(super) fn last_response(response: Response) -> Response {
    let Response { state, mut results, .. } = response;
    let rows = results.swap_remove(0).and_then(|outcome| match outcome {
        Outcome::Batch(mut steps) => steps.remove(0).expect("the step has no condition").map(Outcome::Rows),
        rows => Ok(rows),
    });
    Response::new(state, vec![rows])
}

impl RowSender {
    /// Whether rows may be passed on now. If not, they are gathered.
    pub fn try_reserve(&self) -> bool {
        if self.has_begun() {
            return true;
        }
        let of_branch = self.limits.branch.clone().try_acquire_owned();
        let of_engine = self.limits.engine.clone().try_acquire_owned();
        let (Ok(of_branch), Ok(of_engine)) = (of_branch, of_engine) else { return false };
        pace::try_seat() && self.permits.set([of_branch, of_engine]).is_ok()
    }

    /// Whether rows may have been passed on.
    pub fn has_begun(&self) -> bool {
        self.permits.get().is_some()
    }

    /// Blocks until the client has asked for the part before these.
    pub fn send(&self, connection: &Connection, rows: Rows) -> Result<()> {
        let part = Part { rows, seen: connection.file().seen };
        connection.guard.pause(&self.runtime, self.parts.send(part))?.map_err(|_| cancelled())
    }
}

impl Cursor {
    /// Runs a request, which is given the sender for its rows.
    pub fn spawn<F>(limits: PauseLimits, run: impl FnOnce(RowSender) -> F) -> Self
    where
        F: Future<Output = Result<Response>> + Send + 'static,
    {
        let (sender, parts) = mpsc::channel(1);
        let row_sender =
            RowSender { parts: sender, runtime: Handle::current(), limits, permits: OnceLock::new() };
        Self { parts, end: AbortOnDropHandle::new(tokio::spawn(run(row_sender))) }
    }

    /// All that it gives is durable.
    pub async fn next(&mut self, blocks: &Blocks) -> Result<Next> {
        if let Some(Part { rows, seen }) = self.parts.recv().await {
            return blocks.confirm(seen).await.map(|()| Next::Part(rows));
        }
        let ended = (&mut self.end).await.map_err(|cause| {
            let message = format!("the SQLite engine failed, so look at what was committed: {cause}");
            Error::new(ErrorCode::OutcomeUnknown, message)
        });
        ended?.map(Next::End)
    }
}
