//! Reading a request's body, within its limits.

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::header;
use dormouse_wire::{Error, ErrorCode, Result};
use futures::StreamExt;

use crate::Limits;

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
