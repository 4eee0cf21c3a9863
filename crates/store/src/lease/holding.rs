//! What this process holds: its live leases, and the [`HostLease`] that they share.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dormouse_core::{Env, Id};
use parking_lot::Mutex;

use crate::conflict::Purpose;
use crate::lease::host_lease::{HostLease, HostMember};
use crate::record::{Membership, Records};

pub(super) struct Holdings {
    env: Env,
    records: Arc<Records>,
    /// The leases that are still held, by nonce.
    live: Mutex<BTreeMap<Id, Purpose>>,
    /// By TTL. Unless an embedder gives its writers different timings, there is one at most.
    hosts: Mutex<BTreeMap<Duration, Weak<HostLease>>>,
}

/// One acquisition of a lease. It is live for as long as this exists.
pub(crate) struct Holding {
    pub nonce: Id,
    /// How far its writer has extended the log.
    pub(super) log_end: Arc<AtomicU64>,
    /// Its place in the host's record, from before its branch's record can name that until after it no longer can.
    pub(super) member: Mutex<Option<Arc<HostMember>>>,
    holdings: Arc<Holdings>,
}

impl Holdings {
    pub fn new(env: Env, records: Arc<Records>) -> Arc<Self> {
        Arc::new(Self { env, records, live: Mutex::default(), hosts: Mutex::default() })
    }

    pub fn add(self: &Arc<Self>, purpose: Purpose) -> Arc<Holding> {
        let nonce = self.env.id();
        self.live.lock().insert(nonce, purpose);
        Arc::new(Holding { nonce, log_end: Arc::default(), member: Mutex::default(), holdings: self.clone() })
    }

    pub fn is_live(&self, nonce: Id) -> bool {
        self.live.lock().contains_key(&nonce)
    }

    /// As [`HostLease::take_notice`].
    pub fn take_notice(&self, membership: &Membership, renewals: u64) -> bool {
        let hosts: Vec<_> = self.hosts.lock().values().filter_map(Weak::upgrade).collect();
        hosts.iter().any(|host| host.take_notice(membership, renewals))
    }
}

impl Holding {
    /// Takes a place in the host's record. A lone writer takes none, since renewing its own record costs no more.
    pub(super) fn join_host(&self, ttl: Duration, valid_until: Duration, logged: u64) {
        let Holdings { env, records, live, hosts } = &*self.holdings;
        let join = |host: &Arc<HostLease>| host.join(valid_until, self.log_end.clone(), logged);
        let mut hosts = hosts.lock();
        let member = hosts.get(&ttl).and_then(Weak::upgrade).as_ref().and_then(join).or_else(|| {
            live.lock().values().filter(|purpose| **purpose == Purpose::Serve).nth(1)?;
            let host = HostLease::new(records, env, ttl);
            hosts.insert(ttl, Arc::downgrade(&host));
            join(&host)
        });
        *self.member.lock() = member.map(Arc::new);
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.holdings.live.lock().remove(&self.nonce);
    }
}
