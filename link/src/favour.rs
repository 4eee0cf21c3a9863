//! A connection on which a replica that is draining asks another to run a branch. It has one answer.

use std::time::Duration;

use async_trait::async_trait;
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Result};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::Peers;
use crate::connection::{FAREWELL, Host};
use crate::frames::{self, Inbox, Outlet};
use crate::handshake::Errand;

/// How often the caller is told that the answer is still to come. It gives up after a few silent turns.
const PULSE: Duration = Duration::from_secs(1);

/// What one replica asks of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Favour {
    /// Only whether it would do the others. The branch means nothing.
    Probe,
    /// To wake the branch if it is Cold.
    Wake,
    /// To start a handoff to its own host, if the branch's writer is still the one of this epoch.
    Take(Epoch),
}

/// A controller, as other replicas see it.
#[async_trait]
pub trait Colleague: Send + Sync + 'static {
    /// Does the favour. A wake gives the endpoint of the branch's writer.
    async fn oblige(&self, target: &BranchRef, favour: Favour) -> Result<Option<String>>;
}

/// None while it is still to come.
type Answer = Option<Result<Option<String>>>;

pub(crate) async fn attend(
    host: &Host,
    target: &BranchRef,
    favour: Favour,
    inbox: Inbox,
    mut outlet: Outlet,
) {
    let absent = || Error::new(ErrorCode::Unavailable, "no controller runs there");
    let mut obliged =
        std::pin::pin!(async { host.colleague.get().ok_or_else(absent)?.oblige(target, favour).await });
    loop {
        let answer: Answer = timeout(PULSE, &mut obliged).await.ok();
        if frames::send(&mut outlet, &answer).await.is_err() || answer.is_some() {
            return drop(timeout(FAREWELL, inbox.exhaust()).await);
        }
    }
}

impl Peers {
    /// Asks the replica at `endpoint` for a favour. See [`Colleague::oblige`].
    pub async fn ask(&self, endpoint: &str, target: &BranchRef, favour: Favour) -> Result<Option<String>> {
        let asked = async {
            let (mut inbox, _outlet) = self.greet(target, endpoint, Errand::Favour(favour)).await?;
            loop {
                if let Some(answer) = crate::peers::in_time(inbox.next::<Answer>()).await? {
                    return std::io::Result::Ok(answer);
                }
            }
        };
        asked.await.map_err(|cause| {
            Error::new(ErrorCode::Unavailable, format!("cannot reach the replica at {endpoint}: {cause}"))
        })?
    }
}
