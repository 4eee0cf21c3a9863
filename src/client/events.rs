//! A server's lifecycle events.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use reqwest::Method;
use tokio::io::AsyncBufReadExt;
use tokio_util::io::StreamReader;

use super::Client;
use super::port::chunks;
use crate::{Error, ErrorCode, LifecycleEvent, Result};

impl Client {
    /// Each change of state on the server from the return of this on.
    ///
    /// The stream ends when the server shuts down. It ends in an error if it is cut off, or is read so slowly that
    /// events were missed.
    pub async fn events(&self) -> Result<BoxStream<'static, Result<LifecycleEvent>>> {
        let response = self.control.send(self.control.request(Method::GET, "v1/events")).await?.response;
        let lines = StreamReader::new(chunks(response).map_err(std::io::Error::other)).lines();
        let broken = |cause: &dyn std::fmt::Display| {
            Error::new(
                ErrorCode::Unavailable,
                format!("the stream of events broke off ({cause}); ask for it again"),
            )
        };
        let events = stream::try_unfold(lines, move |mut lines| async move {
            while let Some(line) = lines.next_line().await.map_err(|cause| broken(&cause))? {
                match line.split_once(": ") {
                    Some(("data", json)) => {
                        return Ok(Some((serde_json::from_str(json).map_err(|it| broken(&it))?, lines)));
                    }
                    Some(("event", "lagged")) => {
                        return Err(broken(&"it was read too slowly, and some were missed"));
                    }
                    _ => {}
                }
            }
            Ok(None)
        });
        Ok(events.boxed())
    }
}
