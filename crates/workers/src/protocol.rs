//! What a launcher and a worker say on their [`Channel`]. A reader skips fields and notices that it does not know.
//!
//! Where a function here gives none, the worker has gone.

use std::path::PathBuf;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_link::Channel;
use dormouse_store::{Branch, Store, StoreExt};
use dormouse_writer::Progress;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

/// Raised by a change that an earlier release could not skip.
pub(crate) const VERSION: u32 = 1;

/// From a launcher to a worker. It has no `Debug`, because it may have the key.
#[derive(Serialize, Deserialize)]
pub struct Assignment {
    version: u32,
    pub(crate) target: BranchRef,
    /// The branch's record, which saves the worker a read. A worker that cannot parse it reads its own.
    record: serde_json::Value,
    /// The store's key, which saves the worker a read. It must never be sent over a network.
    pub key: Option<String>,
    /// Where the worker is to list itself.
    pub(crate) registry: Option<PathBuf>,
    /// The worker is only to warm, as a candidate with this profile. Another assignment follows if it is promoted.
    #[serde(default)]
    pub(crate) candidate_for: Option<String>,
}

impl Assignment {
    /// To be the branch's writer.
    pub(crate) fn write(branch: &Branch) -> Self {
        Self { record: serde_json::to_value(branch).unwrap_or_default(), ..Self::blank(branch.target()) }
    }

    /// To warm as a candidate.
    pub(crate) fn warm(target: &BranchRef, profile: &str) -> Self {
        Self { candidate_for: Some(profile.to_owned()), ..Self::blank(target) }
    }

    fn blank(target: &BranchRef) -> Self {
        Self {
            version: VERSION,
            target: target.clone(),
            record: serde_json::Value::Null,
            key: None,
            registry: None,
            candidate_for: None,
        }
    }

    /// The branch's record, if it came along.
    pub(crate) fn record(&self) -> Option<Branch> {
        Branch::deserialize(&self.record).ok()
    }
}

/// From a launcher to a worker that has its branch: stop, and give back any lease.
#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    Cancel,
}

/// From a worker to its launcher.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// It waits for its assignment, and speaks this [`VERSION`].
    Started { version: u32 },
    /// As a candidate, it has fetched what it will need.
    Warmed,
    /// It has its assignment, or its engine's start is getting on.
    Progress,
    /// It serves.
    Ready(Serving),
    /// Another holder has the lease. The worker exits.
    Held,
    /// The worker exits.
    Failed(Error),
    /// It has released the lease, and left this record.
    #[serde(rename = "Rested")]
    Released(Box<Branch>),
}

/// Where a worker serves, and how long its start took.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Serving {
    /// What its lease carries.
    pub endpoint: String,
    /// For its lease and its first layers.
    pub cache_warm: Duration,
    /// For its engine.
    pub engine_start: Duration,
}

/// Waits until the worker can take an assignment.
pub(crate) async fn until_started(channel: &mut Channel) -> Option<Result<()>> {
    match channel.next().await? {
        Notice::Started { version: VERSION } => Some(Ok(())),
        Notice::Started { version } => {
            let message = format!(
                "the worker speaks version {version} and this controller {VERSION}; run both from the same release"
            );
            Some(Err(Error::new(ErrorCode::Unsupported, message)))
        }
        Notice::Failed(cause) => Some(Err(cause.context("the worker"))),
        _ => None,
    }
}

/// Waits until a candidate has warmed.
pub(crate) async fn until_warmed(channel: &mut Channel) -> Option<Result<()>> {
    match channel.next().await? {
        Notice::Warmed => Some(Ok(())),
        Notice::Failed(cause) => Some(Err(cause)),
        _ => None,
    }
}

/// Waits until a writer serves. `Ok(None)` says that it found the lease held.
pub(crate) async fn until_ready(
    notices: &mut mpsc::UnboundedReceiver<Notice>,
    progress: &Progress,
) -> Option<Result<Option<Serving>>> {
    loop {
        match notices.recv().await? {
            Notice::Progress => progress.report(),
            Notice::Ready(serving) => return Some(Ok(Some(serving))),
            Notice::Held => return Some(Ok(None)),
            Notice::Failed(cause) => return Some(Err(cause)),
            Notice::Started { .. } | Notice::Warmed | Notice::Released(_) => {}
        }
    }
}

/// Serves the channel of a worker that has its branch, until the worker ends. `store` remembers the record that it left.
pub(crate) async fn relay(
    mut channel: Channel,
    mut orders: mpsc::Receiver<Order>,
    notices: mpsc::UnboundedSender<Notice>,
    store: &Store,
) {
    loop {
        tokio::select! {
                    biased;
                    notice = channel.next() => match notice {
                        Some(Notice::Released(branch)) => store.records().cache(*branch),
                        // Nobody listens once the launch has ended.
                        Some(notice) => {
         let _ = notices.send(notice);
        }
                        None => return,
                    },
                    Some(order) = orders.recv() => channel.send(&order).await,
                }
    }
}
