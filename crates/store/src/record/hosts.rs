//! Reading hosts' records, and leaving notices in them. Thousands of branches may name one, so callers share requests.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use dormouse_core::{Id, boxed};
use futures::FutureExt;
use futures::future::{BoxFuture, WeakShared};
use parking_lot::Mutex;

use crate::Result;
use crate::io::paths;
use crate::record::{BranchRecord, Change, HostRecord, MemberId, Membership, Records, Stored, parse};

/// How many other hosts are kept in mind. Forgetting one only costs a request that could have been shared.
const KNOWN_HOSTS: usize = 256;
/// Once others have written a host's record this often since its last renewal, they slow down to let the host in.
const NOTICES_BETWEEN_RENEWALS: u64 = 12;

/// One version of a host's record.
pub(crate) type HostVersion = Arc<Stored<HostRecord>>;

/// What this process knows of hosts' records.
pub(super) struct Hosts {
    /// Those that it renews, as it last wrote them.
    own: Mutex<BTreeMap<Id, HostVersion>>,
    others: quick_cache::sync::Cache<Id, Arc<OtherHost>>,
}

#[derive(Default)]
struct OtherHost {
    reading: Mutex<Option<WeakShared<BoxFuture<'static, Result<HostVersion>>>>>,
    /// The notices that are not known to have landed.
    unsent: Mutex<BTreeMap<MemberId, u64>>,
    /// Held by the caller who writes them.
    sending: tokio::sync::Mutex<()>,
}

impl Hosts {
    pub fn new() -> Self {
        Self { own: Mutex::default(), others: quick_cache::sync::Cache::new(KNOWN_HOSTS) }
    }

    fn other(&self, id: Id) -> Arc<OtherHost> {
        let Ok(host) = self.others.get_or_insert_with(&id, || Ok::<_, Infallible>(Arc::default()));
        host
    }
}

impl Records {
    /// Keeps the record that this process has just renewed, or with none forgets it.
    pub(crate) fn set_own_host(&self, id: Id, version: Option<HostVersion>) {
        let mut own = self.hosts.own.lock();
        match version {
            Some(version) => own.insert(id, version),
            None => own.remove(&id),
        };
    }

    /// A host's record. It may come from a read that began before this call.
    #[boxed]
    pub(crate) async fn host(&self, id: Id) -> Result<HostVersion> {
        if let Some(own) = self.hosts.own.lock().get(&id) {
            return Ok(own.clone());
        }
        let host = self.hosts.other(id);
        let read = {
            let mut reading = host.reading.lock();
            let in_flight =
                reading.as_ref().and_then(WeakShared::upgrade).filter(|read| read.peek().is_none());
            let read = in_flight.unwrap_or_else(|| {
                let objects = self.objects.clone();
                let key = paths::host(id);
                // A task, since a caller may stop polling a read that others wait for.
                let task = tokio::spawn(async move {
                    let found = objects.get_small(&key).await?;
                    parse(key, found).map(Arc::new)
                });
                task.map(move |joined| joined.unwrap_or_else(|_| Err(interrupted("read", id))))
                    .boxed()
                    .shared()
            });
            *reading = read.downgrade();
            read
        };
        read.await
    }

    /// Removes a record of this process that no branch names any more.
    pub(crate) async fn remove_host(&self, id: Id) -> Result<()> {
        self.objects.delete(&[paths::host(id)]).await
    }

    /// `record`, with the usage and the log's end that its lease's host has reported since it was written.
    pub(crate) async fn with_host_report(&self, record: &BranchRecord) -> Result<BranchRecord> {
        match record.membership() {
            Some(membership) => Ok(record.with_report_of(self.host(membership.id).await?.value.as_ref())),
            None => Ok(record.clone()),
        }
    }

    /// Has the member write its branch's record before it is renewed again, unless it has since it made `renewals`.
    #[boxed]
    pub(crate) async fn post_notice(&self, membership: &Membership, renewals: u64) -> Result<()> {
        let host = self.hosts.other(membership.id);
        add_notice(&mut host.unsent.lock(), membership.member, renewals);
        let _sending = host.sending.lock().await;
        let notices = host.unsent.lock().clone();
        if !notices.contains_key(&membership.member) {
            return Ok(());
        }
        let mut stored = self.load::<HostRecord>(paths::host(membership.id)).await?;
        let live = stored.value.as_ref().filter(|record| !record.revoked);
        let written_by_others = live.map_or(0, |record| stored.revision.saturating_sub(record.renewed_in));
        if let Some(excess) = written_by_others.checked_sub(NOTICES_BETWEEN_RENEWALS) {
            self.env.back_off(u32::try_from(excess).unwrap_or(u32::MAX)).await;
            stored = self.load(stored.key).await?;
        }
        let post = |stored: &Stored<HostRecord>| {
            let Some(old) = stored.value.as_ref().filter(|record| !record.revoked) else {
                return Ok(Change::Keep);
            };
            let mut new = old.clone();
            for (member, renewals) in &notices {
                add_notice(&mut new.notices, *member, *renewals);
            }
            Ok(if new.notices == old.notices { Change::Keep } else { Change::Set(new) })
        };
        self.update(stored, post).await?;
        host.unsent.lock().retain(|member, renewals| notices.get(member) != Some(renewals));
        Ok(())
    }
}

fn add_notice(notices: &mut BTreeMap<MemberId, u64>, member: MemberId, renewals: u64) {
    let noticed = notices.entry(member).or_default();
    *noticed = renewals.max(*noticed);
}

/// The error for a request to a host's record whose task panicked, or outlived its runtime.
pub(crate) fn interrupted(action: &'static str, id: Id) -> crate::Error {
    let reason = "the request was interrupted".to_owned();
    crate::Error::Unavailable { action, key: paths::host(id).to_string(), reason, source: None }
}
