//! The ways to writers, for a gateway with no controller in its process.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::pin;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use dormouse_core::sql::{Route, Waker};
use dormouse_core::streams::{StreamEndpoint, StreamWaker};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store::{Purpose, StoreExt};
use dormouse_writer::{Hold, Phase, watch};
use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::handshake::Role;
use crate::peers::Peers;
use crate::remote::Remote;

/// How many writers that have ended one client may meet before it hears of that.
const MAX_ATTEMPTS: usize = 8;

/// The one thing that such a gateway asks of a controller.
#[async_trait]
pub trait RemoteWaker: Send + Sync + 'static {
    /// Wakes the branch if it is Cold, and gives its writer's endpoint.
    async fn wake(&self, target: &BranchRef) -> Result<String>;
}

/// Keeps one connection to the writer of each branch that has been asked for, until that writer ends.
///
/// It finds a running writer through the store, so only a Cold branch needs a controller.
pub struct Routes(Arc<Inner>);

struct Inner {
    peers: Peers,
    waker: Arc<dyn RemoteWaker>,
    branches: Mutex<BTreeMap<BranchRef, Search>>,
}

/// A search for a branch's writer. Clients that come while it is under way share it.
struct Search {
    found: watch::Receiver<Option<Result<Arc<Remote>>>>,
    task: AbortHandle,
}

impl Routes {
    /// No connections yet.
    pub fn new(peers: Peers, waker: Arc<dyn RemoteWaker>) -> Self {
        Self(Arc::new(Inner { peers, waker, branches: Mutex::default() }))
    }

    async fn writer(&self, target: &BranchRef) -> Result<Arc<Remote>> {
        let mut found = {
            let mut branches = self.0.branches.lock();
            match branches.get(target).filter(|search| !search.is_over()) {
                Some(search) => search.found.clone(),
                None => {
                    let (sender, found) = watch::channel(None);
                    let Inner { peers, waker, .. } = &*self.0;
                    let search = search(peers.clone(), waker.clone(), target.clone());
                    let task =
                        tokio::spawn(run_search(Arc::downgrade(&self.0), target.clone(), search, sender));
                    branches
                        .insert(target.clone(), Search { found: found.clone(), task: task.abort_handle() });
                    found
                }
            }
        };
        let lost = || Error::new(ErrorCode::Crashed, format!("the search for {target} failed; try again"));
        found.wait_for(Option::is_some).await.ok().flatten().ok_or_else(lost)?
    }
}

impl Search {
    fn is_over(&self) -> bool {
        match &*self.found.borrow() {
            Some(found) => !found.as_ref().is_ok_and(|remote| remote.ending().is_none()),
            None => self.task.is_finished(),
        }
    }
}

#[async_trait]
impl Waker for Routes {
    async fn wake(&self, target: &BranchRef) -> Result<Route> {
        let (remote, hold) = self.hold(target).await?;
        Ok(<Route>::new(remote, hold))
    }
}

#[async_trait]
impl StreamWaker for Routes {
    async fn wake_for_streams(&self, target: &BranchRef) -> Result<Route<dyn StreamEndpoint>> {
        let (remote, hold) = self.hold(target).await?;
        Ok(Route::<dyn StreamEndpoint>::new(remote, hold))
    }
}

impl Routes {
    async fn hold(&self, target: &BranchRef) -> Result<(Arc<Remote>, Hold)> {
        for _ in 0..MAX_ATTEMPTS {
            let remote = self.writer(target).await?;
            let mut reports = remote.reports();
            let mut resumed = false;
            loop {
                let phase = reports.borrow_and_update().phase.clone();
                match (remote.hold(), phase) {
                    (Some(hold), _) => return Ok((remote, hold)),
                    (None, Phase::Ended(_)) => break,
                    (None, Phase::Draining { forced: false }) if !resumed => {
                        resumed = true;
                        remote.resume();
                    }
                    _ => {
                        let _ = reports.changed().await;
                    }
                }
            }
        }
        Err(keeps_stopping(target))
    }
}

/// Publishes what the search finds, and forgets the branch once its writer has ended.
async fn run_search(
    routes: Weak<Inner>,
    target: BranchRef,
    search: impl Future<Output = Result<Arc<Remote>>>,
    sender: watch::Sender<Option<Result<Arc<Remote>>>>,
) {
    let found = search.await;
    sender.send_replace(Some(found.clone()));
    if let Ok(remote) = found {
        remote.ended().await;
    }
    let Some(routes) = routes.upgrade() else { return };
    let mut branches = routes.branches.lock();
    if branches.get(&target).is_some_and(Search::is_over) {
        branches.remove(&target);
    }
}

/// Asks the store and a controller side by side: a Cold branch does not wait for the one, nor a running
/// branch for the other.
async fn search(peers: Peers, waker: Arc<dyn RemoteWaker>, target: BranchRef) -> Result<Arc<Remote>> {
    for attempt in 0..MAX_ATTEMPTS {
        let stored = pin!(async {
            let branch = peers.store().find(&target).await?;
            match peers.store().leases().conflict(&branch, Purpose::Serve).await? {
                Some(held) => peers.follow(held, Role::Client).await,
                None => Ok(None),
            }
        });
        let woken = pin!(async {
            let endpoint = waker.wake(&target).await?;
            Ok(peers.connect(&target, &endpoint, Role::Client).await)
        });
        let (stored, woken): (Result<_>, Result<_>) = match select(stored, woken).await {
            Either::Left((Ok(Some(remote)), _)) | Either::Right((Ok(Ok(remote)), _)) => return Ok(remote),
            Either::Left((Err(error), _)) if !error.retryable() => return Err(error),
            Either::Left((stored, woken)) => (stored, woken.await),
            Either::Right((woken, stored)) => (stored.await, woken),
        };
        match (stored, woken) {
            (Ok(Some(remote)), _) | (_, Ok(Ok(remote))) => return Ok(remote),
            (Err(error), _) | (_, Err(error)) => return Err(error),
            // It has stopped again already, or is out of our reach. The next look at its record tells which.
            (Ok(None), Ok(Err(_))) => peers.store().env().back_off(attempt as u32).await,
        }
    }
    Err(keeps_stopping(&target))
}

fn keeps_stopping(target: &BranchRef) -> Error {
    let message = format!("{target} stops as soon as it wakes; see its status, and try again");
    Error::new(ErrorCode::Unavailable, message)
}

impl Drop for Inner {
    fn drop(&mut self) {
        for search in self.branches.get_mut().values() {
            search.task.abort();
        }
    }
}

impl fmt::Debug for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Routes").field("branches", &self.0.branches.lock().len()).finish_non_exhaustive()
    }
}
