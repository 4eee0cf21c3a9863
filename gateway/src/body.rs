//! Reading a request's body within its limits, and writing an answer's no faster than its client reads.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::header;
use dormouse_wire::sql::{Rest, Rows};
use dormouse_wire::{Error, ErrorCode, Result};
use futures::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::Limits;
use crate::hrana::{Chunks, Outline};

/// JSON longer than this is read and written on a blocking thread, so that it delays no heartbeat.
const MAX_INLINE_BYTES: usize = 256 << 10;

/// A body that is too large is still read and dropped, up to this many times the limit. Most clients
/// read no answer until they have sent it all, and would report a broken pipe in place of the 413.
const MAX_DRAIN: usize = 4;

/// Of a body that says it is larger still, only the start is read, for its baton, and only if that comes at once.
const START_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a body cannot be used, and what could be seen of it.
pub(crate) struct Unusable {
    pub error: Error,
    pub outline: Outline,
}

impl Unusable {
    pub fn new(error: Error, body: &[u8]) -> Box<Self> {
        let mut outline = Outline::default();
        outline.feed(body);
        Box::new(Self { error, outline })
    }
}

/// Reads a body of up to `max` bytes.
pub(crate) async fn read(request: Request, max: usize, limits: &Limits) -> Result<Vec<u8>, Box<Unusable>> {
    let too_large = |body: &[u8]| {
        let message = format!("the request is over the limit of {max} bytes; send it in parts");
        Unusable::new(Error::new(ErrorCode::TooLarge, message), body)
    };
    let declared = usize::try_from(request.body().size_hint().lower()).unwrap_or(usize::MAX);
    if declared > max && request.headers().contains_key(header::EXPECT) {
        return Err(too_large(&[]));
    }
    let mut chunks = request.into_body().into_data_stream();
    let max_drain = limits.max_request_bytes.saturating_mul(MAX_DRAIN);
    if declared > max_drain {
        return Err(too_large(&next(&mut chunks, START_TIMEOUT).await.ok().flatten().unwrap_or_default()));
    }
    let mut body = Vec::new();
    while let Some(chunk) =
        next(&mut chunks, limits.body_timeout).await.map_err(|it| Unusable::new(it, &body))?
    {
        body.extend_from_slice(&chunk);
        if body.len().max(declared) > max {
            let (mut unusable, mut seen) = (too_large(&body), body.len());
            drop(body);
            while seen <= max_drain
                && let Ok(Some(chunk)) = next(&mut chunks, limits.body_timeout).await
            {
                seen += chunk.len();
                unusable.outline.feed(&chunk);
            }
            return Err(unusable);
        }
    }
    Ok(body)
}

async fn next(chunks: &mut BodyDataStream, patience: Duration) -> Result<Option<Bytes>> {
    let Ok(chunk) = tokio::time::timeout(patience, chunks.next()).await else {
        let wait = dormouse_wire::format_duration(patience);
        return Err(Error::invalid(format!("the request's body stalled for {wait}; send it again")));
    };
    chunk.transpose().map_err(|cause| Error::invalid(format!("the request's body was cut short: {cause}")))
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
    fetched: mpsc::Receiver<Rows>,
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

    async fn next(&mut self) -> Result<Option<Rows>> {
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
