//! Reading a request's body within its limits, and writing an answer's no faster than its client reads.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::header;
use dormouse_core::budget::{Account, Reservation};
use dormouse_core::sql::{RowStream, Rows};
use dormouse_core::{Error, ErrorCode, Result};
use futures::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::hrana::{CHUNK_BYTES, Chunks, Encoding, Pieces, RequestScan, protobuf};
use crate::{Limits, results};

/// A body longer than this is parsed or encoded on a blocking thread, so that it delays no heartbeat.
pub(crate) const MAX_INLINE_BYTES: usize = 256 << 10;

/// A body that is too large is still read and dropped, up to this many times the limit. Most clients
/// read no answer until they have sent it all, and would report a broken pipe in place of the 413.
const MAX_DISCARD_FACTOR: usize = 4;

/// A request takes about this many times its size in memory: as it came, while it is parsed, and as its statements.
const MEMORY_FACTOR: u64 = 3;
/// Or, if that is more, its size and this much for each object in it, since a short statement takes far more than its JSON.
const MEMORY_PER_OBJECT: u64 = 256;
/// No statement is shorter than this.
const MIN_OBJECT_BYTES: usize = 16;

/// Of a body that says it is larger still, only the start is read, for its baton, and only if that comes at once.
const START_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a body cannot be used, and what could be seen of it.
pub(crate) struct BadBody {
    pub error: Error,
    pub scan: RequestScan,
}

impl BadBody {
    pub fn new(error: Error, body: &[u8], encoding: Encoding) -> Box<Self> {
        let mut scan = RequestScan::new(encoding);
        scan.feed(body);
        Box::new(Self { error, scan })
    }
}

/// Reads a body of up to `max` bytes, once `memory` has room for it.
pub(crate) async fn read(
    request: Request,
    encoding: Encoding,
    max: usize,
    limits: &Limits,
    memory: &mut Reservation,
) -> Result<Vec<u8>, Box<BadBody>> {
    let bad = |error, body: &[u8]| BadBody::new(error, body, encoding);
    let too_large = || {
        let message = format!("the request is over the limit of {max} bytes; send it in parts");
        Error::new(ErrorCode::TooLarge, message)
    };
    let declared = usize::try_from(request.body().size_hint().lower()).unwrap_or(usize::MAX);
    if declared > max && request.headers().contains_key(header::EXPECT) {
        return Err(bad(too_large(), &[]));
    }
    let mut chunks = request.into_body().into_data_stream();
    let max_discarded = limits.max_request_bytes.saturating_mul(MAX_DISCARD_FACTOR);
    if declared > max_discarded {
        let start = next(&mut chunks, START_TIMEOUT).await.ok().flatten().unwrap_or_default();
        return Err(bad(too_large(), &start));
    }
    let mut body = Vec::new();
    while let Some(chunk) = next(&mut chunks, limits.body_timeout).await.map_err(|it| bad(it, &body))? {
        body.extend_from_slice(&chunk);
        // All that was declared at once, or bodies that are half read could wait for each other.
        let size = body.len().max(declared);
        let admitted = match size > max {
            true => Err(too_large()),
            false => {
                let worst = memory_for(size, size / MIN_OBJECT_BYTES, limits).min(memory.account().limit());
                memory.resize_within(worst.max(memory_for(size, 0, limits)), limits.body_timeout).await
            }
        };
        if let Err(refusal) = admitted {
            let mut bad_body = bad(refusal, &body);
            let mut seen = body.len();
            drop(body);
            memory.resize(0);
            while seen <= max_discarded
                && let Ok(Some(chunk)) = next(&mut chunks, limits.body_timeout).await
            {
                seen += chunk.len();
                bad_body.scan.feed(&chunk);
            }
            return Err(bad_body);
        }
    }
    match memory.try_resize(memory_to_parse(&body, encoding, limits)) {
        Ok(()) => Ok(body),
        Err(refusal) => Err(bad(refusal, &body)),
    }
}

/// The memory that a body or a message takes, from now until it has run.
pub(crate) fn memory_to_parse(body: &[u8], encoding: Encoding, limits: &Limits) -> u64 {
    if encoding == Encoding::Protobuf {
        return (MEMORY_FACTOR * body.len() as u64)
            .max(body.len() as u64 + protobuf::memory_for(body.len(), limits));
    }
    let objects = body.iter().filter(|byte| **byte == b'{').count().min(body.len() / MIN_OBJECT_BYTES);
    memory_for(body.len(), objects, limits)
}

/// The memory that a request takes, if it has this many bytes and JSON objects.
fn memory_for(bytes: usize, objects: usize, limits: &Limits) -> u64 {
    let objects = objects.min(limits.max_statements.saturating_mul(2)) as u64;
    (MEMORY_FACTOR * bytes as u64).max(bytes as u64 + MEMORY_PER_OBJECT * objects)
}

async fn next(chunks: &mut BodyDataStream, stall_timeout: Duration) -> Result<Option<Bytes>> {
    let Ok(chunk) = tokio::time::timeout(stall_timeout, chunks.next()).await else {
        let wait = dormouse_core::format_duration(stall_timeout);
        return Err(Error::invalid(format!("the request's body stalled for {wait}; send it again")));
    };
    chunk.transpose().map_err(|cause| Error::invalid(format!("the request's body was cut short: {cause}")))
}

/// Makes a response's body. A client that reads nothing for `stall_timeout` gets an error in place of the rows that
/// are still in `row_stream`.
pub(crate) async fn write(
    mut chunks: Chunks,
    row_stream: Option<RowStream>,
    stall_timeout: Duration,
    memory: Account,
) -> Result<Body> {
    let prefetch = row_stream.map(|row_stream| Prefetch::fetch(row_stream, stall_timeout, memory));
    if prefetch.is_some() {
        chunks.expect_more();
    }
    let (first, later) =
        Unwritten { chunks, prefetch }.next_chunk().await?.expect("an answer is never empty");
    if later.chunks.is_finished() {
        return Ok(Body::from(first));
    }
    let later = stream::try_unfold(later, async |unwritten| {
        // Clients that read as fast as we write would otherwise keep the runtime's threads from short requests.
        tokio::task::yield_now().await;
        unwritten.next_chunk().await
    });
    Ok(Body::from_stream(stream::iter([Ok(first)]).chain(later)))
}

/// What is left to write of a response's body.
struct Unwritten {
    chunks: Chunks,
    prefetch: Option<Prefetch>,
}

impl Unwritten {
    async fn next_chunk(mut self) -> Result<Option<(Vec<u8>, Self)>> {
        loop {
            match (self.chunks.next(), &mut self.prefetch) {
                (None, Some(prefetch)) if !self.chunks.is_finished() => {
                    self.chunks.feed(prefetch.next().await)
                }
                (chunk, _) => return Ok(chunk.map(|chunk| (chunk, self))),
            }
        }
    }
}

/// Fetches a read's later rows one part ahead. It is a task, since nothing polls the body of a client that has
/// stopped reading, and its read must not stay open for ever.
struct Prefetch {
    fetched: mpsc::Receiver<Rows>,
    end: AbortOnDropHandle<Result<()>>,
}

impl Prefetch {
    fn fetch(mut row_stream: RowStream, stall_timeout: Duration, memory: Account) -> Self {
        let (sender, fetched) = mpsc::channel(1);
        let stalled = move |_| {
            let wait = dormouse_core::format_duration(stall_timeout);
            let message =
                format!("the result was not read for {wait}; read it sooner, or raise transaction_timeout");
            Error::new(ErrorCode::Unavailable, message)
        };
        let end = tokio::spawn(async move {
            while let Ok(permit) =
                tokio::time::timeout(stall_timeout, sender.reserve()).await.map_err(stalled)?
                && let Some(mut rows) = row_stream.next().await?
            {
                results::count(&memory, [&mut rows].into_iter())?;
                permit.send(rows);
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

/// Runs `work` over this many `bytes`: on a blocking thread if they are many, and otherwise here.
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

/// `bytes` a piece at a time, counted against `memory` until the last has been taken.
pub(crate) fn pieces(bytes: Vec<u8>, mut memory: Reservation) -> Pieces {
    memory.resize(bytes.len() as u64);
    Box::new((0..bytes.len()).step_by(CHUNK_BYTES).map(move |start| {
        let _counted = &memory;
        bytes[start..bytes.len().min(start + CHUNK_BYTES)].to_vec()
    }))
}

/// A response's body that is whole already, counted against `memory` until it has been taken.
pub(crate) fn whole(bytes: Vec<u8>, memory: Reservation) -> Body {
    if bytes.len() <= CHUNK_BYTES {
        return bytes.into();
    }
    Body::from_stream(stream::iter(pieces(bytes, memory).map(Ok::<_, std::convert::Infallible>)))
}
