//! Reading a request's body within its limits, and writing an answer's no faster than its client reads.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::header;
use dormouse_wire::sql::{Rest, Value};
use dormouse_wire::{Error, ErrorCode, Result};
use futures::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::Limits;
use crate::hrana::Chunks;

/// JSON longer than this is read and written on a blocking thread, so that it delays no heartbeat.
const MAX_INLINE_BYTES: usize = 256 << 10;

/// A body that is too large is still read and dropped, up to this many times the limit. Most clients
/// read no answer until they have sent it all, and would report a broken pipe in place of the 413.
const MAX_DRAIN: usize = 4;

pub(crate) async fn read(request: Request, limits: &Limits) -> Result<Vec<u8>> {
    let max = limits.max_request_bytes;
    let too_large = || {
        Error::new(
            ErrorCode::TooLarge,
            format!("the request is over the limit of {max} bytes; send it in parts"),
        )
    };
    let declared = usize::try_from(request.body().size_hint().lower()).unwrap_or(usize::MAX);
    let max_drain = max.saturating_mul(MAX_DRAIN);
    if declared > max_drain || (declared > max && request.headers().contains_key(header::EXPECT)) {
        return Err(too_large());
    }
    let stalled = |_| {
        let wait = dormouse_wire::format_duration(limits.body_timeout);
        Error::invalid(format!("the request's body stalled for {wait}; send it again"))
    };
    let (mut chunks, mut body, mut seen) = (request.into_body().into_data_stream(), Vec::new(), 0);
    while seen <= max_drain
        && let Some(chunk) =
            tokio::time::timeout(limits.body_timeout, chunks.next()).await.map_err(stalled)?
    {
        let chunk =
            chunk.map_err(|cause| Error::invalid(format!("the request's body was cut short: {cause}")))?;
        seen += chunk.len();
        if seen.max(declared) <= max {
            body.extend_from_slice(&chunk);
        }
    }
    if seen > max { Err(too_large()) } else { Ok(body) }
}

/// A client that takes nothing for `patience` gets an error in place of the `rest`.
pub(crate) async fn write(mut chunks: Chunks, rest: Option<Rest>, patience: Duration) -> Result<Body> {
    let parts = rest.map(|rest| Parts::fetch(rest, patience));
    parts.iter().for_each(|_| chunks.expect_more());
    let (first, later) = next_chunk((chunks, parts)).await?.expect("an answer is never empty");
    Ok(if later.0.is_finished() {
        Body::from(first)
    } else {
        Body::from_stream(stream::iter([Ok(first)]).chain(stream::try_unfold(later, next_chunk)))
    })
}

type Unwritten = (Chunks, Option<Parts>);

async fn next_chunk((mut chunks, mut parts): Unwritten) -> Result<Option<(Vec<u8>, Unwritten)>> {
    // A client that reads as fast as we write would otherwise keep this thread to itself.
    tokio::task::coop::consume_budget().await;
    loop {
        let chunk;
        (chunk, chunks) = compute(chunks.next_size(), move || (chunks.next(), chunks)).await?;
        match (chunk, &mut parts) {
            (None, Some(parts)) if !chunks.is_finished() => chunks.feed(parts.next().await),
            (chunk, _) => return Ok(chunk.map(|chunk| (chunk, (chunks, parts)))),
        }
    }
}

/// The rest of a read, fetched one part ahead. That is a task, since nothing polls the body of a client that has
/// stopped reading, and its read must not stay open for ever.
struct Parts {
    fetched: mpsc::Receiver<Vec<Vec<Value>>>,
    end: AbortOnDropHandle<Result<()>>,
}

impl Parts {
    fn fetch(mut rest: Rest, patience: Duration) -> Self {
        let (sender, fetched) = mpsc::channel(1);
        let stalled = move |_| {
            let wait = dormouse_wire::format_duration(patience);
            let message =
                format!("the result was not read for {wait}; read it sooner, or raise transaction_timeout");
            Error::new(ErrorCode::Unavailable, message)
        };
        let end = tokio::spawn(async move {
            while let Ok(room) = tokio::time::timeout(patience, sender.reserve()).await.map_err(stalled)?
                && let Some(rows) = rest.next().await?
            {
                room.send(rows);
            }
            Ok(())
        });
        Self { fetched, end: AbortOnDropHandle::new(end) }
    }

    async fn next(&mut self) -> Result<Option<Vec<Vec<Value>>>> {
        match self.fetched.recv().await {
            None => (&mut self.end).await.map_err(failed)?.map(|()| None),
            rows => Ok(rows),
        }
    }
}

pub(crate) async fn compute<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    if bytes <= MAX_INLINE_BYTES {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await.map_err(failed)
}

fn failed(cause: tokio::task::JoinError) -> Error {
    let message = "the gateway failed in the middle of the request; look before you repeat it";
    Error::new(ErrorCode::OutcomeUnknown, message).with_source(cause)
}
