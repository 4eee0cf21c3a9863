//! Reaching other processes: the holder of a lease, a worker that waits for a branch, or another replica.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store::{LeaseConflict, Store, StoreExt};
use parking_lot::Mutex;

use crate::channel::Channel;
use crate::dialer::{Dialer, in_time};
use crate::handshake::{ConnectionKind, Role};
use crate::lease_wait::{next_holder, serves_elsewhere};
use crate::messages::{PeerAnswer, PeerRequest};
use crate::network::Network;
use crate::remote::Remote;
use crate::secret::Secret;

/// Reaches the writers of one store that run in other processes. Clones are cheap.
#[derive(Clone)]
pub struct Peers {
    dialer: Dialer,
}

impl Peers {
    /// The peers of `store`, whose key it reads if the store was opened unchecked.
    pub async fn new(store: Store, network: Arc<dyn Network>) -> Result<Self> {
        let secret = Secret::new(&store.cluster().identity().await?.key);
        Ok(Self { dialer: Dialer { store, network, secret } })
    }

    /// The secret that they share.
    pub fn secret(&self) -> &Secret {
        &self.dialer.secret
    }

    pub(crate) fn store(&self) -> &Store {
        &self.dialer.store
    }

    /// Tries once to connect to the branch's writer at `endpoint`, and waits while that warms.
    pub async fn connect(&self, target: &BranchRef, endpoint: &str, role: Role) -> Result<Arc<Remote>> {
        self.try_connect(target, endpoint, role, &AtomicBool::new(false)).await.map_err(|cause| {
            let message = format!("cannot reach the writer of {target} at {endpoint}: {cause}; try again");
            Error::new(ErrorCode::Unavailable, message)
        })
    }

    async fn try_connect(
        &self,
        target: &BranchRef,
        endpoint: &str,
        role: Role,
        warming: &AtomicBool,
    ) -> io::Result<Arc<Remote>> {
        let connected = self.dialer.dial_writer(target, endpoint, role, warming).await?;
        Ok(Remote::spawn(self.dialer.clone(), target.clone(), endpoint.to_owned(), role, connected))
    }

    /// Connects to whoever holds the lease, or else returns none once the lease can be taken.
    ///
    /// It fails with `HeldElsewhere` if the holder serves, and either gives no endpoint or shows itself alive
    /// while it cannot be reached.
    pub async fn follow(&self, mut held: LeaseConflict, role: Role) -> Result<Option<Arc<Remote>>> {
        let store = self.store();
        loop {
            let serves_elsewhere = serves_elsewhere(store, &held)?;
            let failure = Mutex::new(None);
            let warming = AtomicBool::new(false);
            let reach = async {
                let Some(endpoint) = held.endpoint.as_deref().filter(|_| serves_elsewhere) else {
                    return std::future::pending().await;
                };
                for attempt in 0.. {
                    match self.try_connect(&held.target, endpoint, role, &warming).await {
                        Ok(remote) => return remote,
                        Err(cause) => *failure.lock() = Some(cause.to_string()),
                    }
                    warming.store(false, Ordering::Relaxed);
                    store.env().back_off(attempt).await;
                }
                unreachable!("the lease runs out long before the attempts do")
            };
            let out_of_reach = || failure.lock().clone().filter(|_| !warming.load(Ordering::Relaxed));
            let next = tokio::select! {
                biased;
                remote = reach => return Ok(Some(remote)),
                next = next_holder(store, &held, out_of_reach) => next?,
            };
            let Some(next) = next else { return Ok(None) };
            held = next;
        }
    }

    /// Takes the worker `holder`, which waits at `endpoint`. None if another launcher has it, or it is not there.
    pub async fn claim_worker(&self, endpoint: &str, holder: &str) -> io::Result<Option<Channel>> {
        // The handshake needs a branch, which means nothing here.
        let any = BranchRef::new("enlist", "main").expect("these are valid names");
        let (mut inbox, write_half) =
            self.dialer.open(&any, endpoint, ConnectionKind::ClaimWorker(holder)).await?;
        let is_granted = in_time(inbox.next::<bool>()).await?;
        Ok(is_granted.then(|| Channel::new(inbox.into_pipe(write_half))))
    }

    /// Sends a request to the replica at `endpoint`. See [`PeerHandler::handle`](crate::PeerHandler::handle).
    pub async fn ask(
        &self,
        endpoint: &str,
        target: &BranchRef,
        request: PeerRequest,
    ) -> Result<Option<String>> {
        let asked = async {
            let (mut inbox, _write_half) =
                self.dialer.open(target, endpoint, ConnectionKind::PeerRequest(request)).await?;
            loop {
                if let Some(answer) = in_time(inbox.next::<PeerAnswer>()).await? {
                    return io::Result::Ok(answer);
                }
            }
        };
        asked.await.map_err(|cause| {
            Error::new(ErrorCode::Unavailable, format!("cannot reach the replica at {endpoint}: {cause}"))
        })?
    }
}

impl fmt::Debug for Peers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peers").finish_non_exhaustive()
    }
}
