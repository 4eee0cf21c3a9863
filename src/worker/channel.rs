//! What a launcher and its worker say over the worker's stdin, which is one of a pair of sockets. Each
//! message is a line of JSON. A reader skips fields and notices that it does not know.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use dormouse_store::Branch;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;

use crate::{BranchRef, Error};

/// Raised by a change that an earlier release could not skip.
pub(super) const VERSION: u32 = 1;

/// The launcher's message. It has no `Debug`, because it has the key.
#[derive(Serialize, Deserialize)]
pub(super) struct Assignment {
    pub version: u32,
    pub target: BranchRef,
    /// The record, which saves the worker a read. A worker that cannot parse it reads its own.
    pub record: serde_json::Value,
    /// The store's key, from which the worker's secret derives.
    pub key: String,
    /// Where to list itself.
    pub registry: Option<PathBuf>,
    /// The worker is only to warm, as a candidate with this profile. Another assignment follows if it is promoted.
    #[serde(default)]
    pub candidate_for: Option<String>,
}

/// From a worker to its launcher.
#[derive(Serialize, Deserialize)]
pub(super) enum Notice {
    /// It waits for its assignment.
    Started {
        version: u32,
    },
    /// As a candidate, it has fetched what it will need.
    Warmed,
    /// Its engine's start is getting on.
    Progress,
    Ready {
        endpoint: String,
        cache_warm: Duration,
        engine_start: Duration,
    },
    /// Another holder has the lease. The worker exits.
    Held,
    /// The worker exits.
    Failed(Error),
    /// It has released the lease, and left this record.
    Rested(Box<Branch>),
}

pub(super) struct Channel(Lines<BufReader<UnixStream>>);

impl Channel {
    pub fn new(socket: std::os::unix::net::UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self(BufReader::with_capacity(1024, UnixStream::from_std(socket)?).lines()))
    }

    /// If the other side has gone, that shows in [`next`](Self::next).
    pub async fn send(&mut self, message: &impl Serialize) {
        let mut line = serde_json::to_vec(message).expect("our messages are plain data");
        line.push(b'\n');
        let _ = self.0.get_mut().write_all(&line).await;
    }

    /// None once the other side has gone. Dropping the future loses nothing.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Option<T> {
        loop {
            if let Ok(message) = serde_json::from_str(&self.0.next_line().await.ok()??) {
                return Some(message);
            }
        }
    }
}
