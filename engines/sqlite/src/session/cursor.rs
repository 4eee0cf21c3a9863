//! A large read, whose rows leave in parts. It pauses while its client has not asked for the last part.
//!
//! Only a request that is one read outside a transaction is answered so. All of its answer but the rows is known
//! from the start, and it has no lock that a slow client could keep from others.

use std::sync::{Arc, OnceLock};

use dormouse_wire::sql::{Operation, Outcome, Request, Response, Rows, SessionState, TransactionState};
use dormouse_wire::{Error, ErrorCode, Lsn, Result};
use dormouse_writer::Blocks;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::connection::Connection;
use crate::guard::cancelled;

/// A part ends with the row that takes it past this.
pub(super) const PART_BYTES: usize = 256 << 10;

/// Rows, and the newest commit that they may show.
type Part = (Rows, Lsn);

/// The statement's end.
pub(super) struct Tap {
    parts: mpsc::Sender<Part>,
    runtime: Handle,
    /// A paused read keeps its thread, so only so many may pause: on its branch, and on all together.
    shares: [Arc<Semaphore>; 2],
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
pub(super) fn fits(Request { state, operations, in_parts, .. }: &Request) -> bool {
    let is_one_statement = match operations.first() {
        Some(Operation::Batch(steps)) => matches!(&steps[..], [step] if step.condition.is_none()),
        first => matches!(first, Some(Operation::Execute(_))),
    };
    *in_parts
        && (state.transaction, state.pinned) == (TransactionState::None, false)
        && is_one_statement
        && operations[1..].iter().all(|later| matches!(later, Operation::GetAutocommit))
}

/// The answer to a request that [`fits`], with these as its first rows.
pub(super) fn opening(state: SessionState, operations: &[Operation], rows: Rows) -> Response {
    let first = match operations[0] {
        Operation::Batch(_) => Outcome::Batch(vec![Some(Ok(rows))]),
        _ => Outcome::Rows(rows),
    };
    let later = operations[1..].iter().map(|_| Outcome::Autocommit(true));
    Response { state, results: [first].into_iter().chain(later).map(Ok).collect(), has_more: true }
}

/// The last rows of such a request's whole answer.
pub(super) fn closing(Response { state, mut results, .. }: Response) -> Response {
    let rows = results.swap_remove(0).and_then(|outcome| match outcome {
        Outcome::Batch(mut steps) => steps.remove(0).expect("the step has no condition").map(Outcome::Rows),
        rows => Ok(rows),
    });
    Response::new(state, vec![rows])
}

impl Tap {
    /// Whether rows may be passed on now. If not, they are gathered.
    pub fn opens(&self) -> bool {
        let permit = |share: usize| self.shares[share].clone().try_acquire_owned().ok();
        self.permits.get().is_some()
            || permit(0).zip(permit(1)).is_some_and(|both| self.permits.set(both.into()).is_ok())
    }

    /// Blocks until the client has asked for the part before these.
    pub fn pass(&self, connection: &Connection, rows: Rows) -> Result<()> {
        let part = (rows, connection.file().seen);
        connection.guard.pause(&self.runtime, self.parts.send(part))?.map_err(|_| cancelled())
    }
}

impl Cursor {
    /// Runs a request, which is given the tap for its rows.
    pub fn spawn<F>(shares: [Arc<Semaphore>; 2], run: impl FnOnce(Tap) -> F) -> Self
    where
        F: Future<Output = Result<Response>> + Send + 'static,
    {
        let (sender, parts) = mpsc::channel(1);
        let tap = Tap { parts: sender, runtime: Handle::current(), shares, permits: OnceLock::new() };
        Self { parts, end: AbortOnDropHandle::new(tokio::spawn(run(tap))) }
    }

    /// All that it gives is durable.
    pub async fn next(&mut self, blocks: &Blocks) -> Result<Next> {
        if let Some((rows, seen)) = self.parts.recv().await {
            return blocks.confirm(seen).await.map(|()| Next::Part(rows));
        }
        let ended = (&mut self.end).await.map_err(|cause| {
            let message = format!("the SQLite engine failed, so look at what was committed: {cause}");
            Error::new(ErrorCode::OutcomeUnknown, message)
        });
        ended?.map(Next::End)
    }
}
