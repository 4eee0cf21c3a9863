//! The connection between a launcher and a worker: the worker's stdin, or one that
//! [`Peers::claim_worker`](crate::Peers::claim_worker) made. Each message is a line of JSON.

use std::fmt;

use dormouse_core::streams::Pipe;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};

/// One end of the connection between a launcher and a worker. `dormouse-workers` has their messages.
pub struct Channel(Lines<BufReader<Box<dyn Pipe>>>);

impl Channel {
    /// The end that speaks over `pipe`.
    pub fn new(pipe: Box<dyn Pipe>) -> Self {
        Self(BufReader::with_capacity(1024, pipe).lines())
    }

    /// If the other side has gone, that shows in [`next`](Self::next).
    pub async fn send(&mut self, message: &impl Serialize) {
        let mut line = serde_json::to_vec(message).expect("our messages are plain data");
        line.push(b'\n');
        let _ = crate::frames::write(self.0.get_mut(), &line).await;
    }

    /// The next message that parses as a `T`, or none once the other side has gone. Dropping the future loses nothing.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Option<T> {
        loop {
            if let Ok(message) = serde_json::from_str(&self.0.next_line().await.ok()??) {
                return Some(message);
            }
        }
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").finish_non_exhaustive()
    }
}
