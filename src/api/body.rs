//! A request's body, as a stream that notices a stall.

use std::time::Duration;

use axum::body::{Body, Bytes};
use dormouse_core::format_duration;
use futures::{Stream, StreamExt, TryStreamExt};

use crate::{Error, Result};

/// How long the rest of a refused body is read and dropped. Closing on it would reset the connection,
/// and the client would report that in place of our answer.
const MAX_LINGER: Duration = Duration::from_secs(5);

/// A body as it arrives. It ends in an error if it is cut off, or stalls for `max_stall`.
pub(super) fn chunks(body: Body, max_stall: Duration) -> impl Stream<Item = Result<Bytes>> {
    futures::stream::try_unfold(Unread(Some(body.into_data_stream())), move |mut unread| async move {
        let Some(mut body) = unread.0.take() else { return Ok(None) };
        match tokio::time::timeout(max_stall, body.next()).await {
            Ok(None) => Ok(None),
            Ok(Some(Ok(chunk))) => Ok(Some((chunk, Unread(Some(body))))),
            Ok(Some(Err(_))) => Err(Error::invalid("the request's body was cut short; send it again")),
            Err(_) => Err(Error::invalid(format!(
                "the request's body stalled for {}; send it again",
                format_duration(max_stall)
            ))),
        }
    })
}

/// The rest of a body, which is read for up to [`MAX_LINGER`] if nobody wants it.
struct Unread(Option<axum::body::BodyDataStream>);

impl Drop for Unread {
    fn drop(&mut self) {
        if let (Some(body), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime
                .spawn(async { tokio::time::timeout(MAX_LINGER, body.try_for_each(async |_| Ok(()))).await });
        }
    }
}
