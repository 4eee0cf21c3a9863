//! The record that renews all of this process's writers with one write: rules 21 to 26 of the store protocol.
//!
//! It has no timer. The first member to find the last renewal too old starts the next, and the others share it. So they
//! fall into step, and nothing is written once nobody asks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dormouse_core::{Env, ErrorCode, Id, millis};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use crate::io::{Urgency, paths, within};
use crate::record::{Change, HostRecord, MemberId, Membership, Records, Stored, interrupted};
use crate::{Error, Result};

/// How many logs' ends a renewal reports. The members beyond these write their own records.
const MAX_LOGGED: usize = 4096;
/// With more members than this listed as ended, the others move to a new record.
const MAX_ENDED: usize = 1024;
/// How many members have their heartbeats in one millisecond. Thousands at once would hold up the process's queries.
const HEARTBEATS_PER_MS: u64 = 16;

/// One record of this process, and the leases that have joined it.
pub(super) struct HostLease {
    id: Id,
    env: Env,
    records: Arc<Records>,
    ttl: Duration,
    /// When it came into use. All times here are on [`Env::monotonic`].
    began: Duration,
    state: Mutex<State>,
}

struct State {
    stored: Arc<Stored<HostRecord>>,
    /// When the last renewal that is known to have landed was sent.
    renewed_at: Option<Duration>,
    renewing: Option<Shared<BoxFuture<'static, Result<()>>>>,
    /// When the last renewal failed, and why.
    failure: Option<(Duration, Error)>,
    /// It will never be written again.
    is_over: bool,
    last_member: MemberId,
    members: BTreeMap<MemberId, Member>,
    /// Those that ended with no release, and that their branches' records may still name.
    ended: BTreeMap<MemberId, Member>,
}

struct Member {
    /// Its writer does not read beyond this.
    valid_until: Duration,
    log_end: Arc<AtomicU64>,
    /// The log's end in its branch's record.
    recorded_log_end: u64,
    /// The latest version of its lease, by `renewals`, that someone means to change.
    notice: Option<u64>,
    /// The last renewal had no room for its log's end.
    is_crowded_out: bool,
}

/// One lease's place in a [`HostLease`]. If it is dropped before it has [left](Self::leave), it is listed as ended.
pub(super) struct HostMember {
    host: Arc<HostLease>,
    id: MemberId,
}

impl HostLease {
    /// One that is not stored yet.
    pub fn new(records: &Arc<Records>, env: &Env, ttl: Duration) -> Arc<Self> {
        let id = env.id();
        let state = State {
            stored: Arc::new(Stored::absent(paths::host(id))),
            renewed_at: None,
            renewing: None,
            failure: None,
            is_over: false,
            last_member: 0,
            members: BTreeMap::new(),
            ended: BTreeMap::new(),
        };
        let began = env.monotonic();
        Arc::new(Self {
            id,
            env: env.clone(),
            records: records.clone(),
            ttl,
            began,
            state: Mutex::new(state),
        })
    }

    /// Adds a lease that lasts until `valid_until`, and whose record has its log up to `logged`. None if this is over.
    pub fn join(
        self: &Arc<Self>,
        valid_until: Duration,
        log_end: Arc<AtomicU64>,
        logged: u64,
    ) -> Option<HostMember> {
        let mut state = self.state.lock();
        if self.is_over(&mut state) {
            return None;
        }
        state.last_member += 1;
        let id = state.last_member;
        let member =
            Member { valid_until, log_end, recorded_log_end: logged, notice: None, is_crowded_out: false };
        state.members.insert(id, member);
        Some(HostMember { host: self.clone(), id })
    }

    /// Takes a notice from this process, which need not be stored. False if it is for another record.
    pub fn take_notice(&self, membership: &Membership, renewals: u64) -> bool {
        if membership.id == self.id {
            self.state.lock().take_notice(membership.member, renewals);
        }
        membership.id == self.id
    }

    fn is_over(&self, state: &mut State) -> bool {
        let has_run_out = self.env.monotonic() >= state.renewed_at.unwrap_or(self.began) + self.ttl;
        if has_run_out || state.ended.len() > MAX_ENDED {
            self.end(state);
        }
        state.is_over
    }

    fn end(&self, state: &mut State) {
        state.is_over = true;
        self.records.set_own_host(self.id, None);
    }

    fn age_ms(&self, at: Duration) -> u64 {
        millis(at.saturating_sub(self.began))
    }

    /// The renewal in flight, or else a new one. It is a task, since those who wait for it come and go.
    fn renewing(self: &Arc<Self>, state: &mut State) -> Shared<BoxFuture<'static, Result<()>>> {
        let start = || {
            let task = tokio::spawn(Urgency::Heartbeat.apply_to(self.clone().renew()));
            let host = Arc::downgrade(self);
            let id = self.id;
            let joined = async move {
                task.await.unwrap_or_else(|_| {
                    if let Some(host) = host.upgrade() {
                        host.state.lock().renewing = None;
                    }
                    Err(interrupted("write", id))
                })
            };
            joined.boxed().shared()
        };
        state.renewing.get_or_insert_with(start).clone()
    }

    async fn renew(self: Arc<Self>) -> Result<()> {
        let sent = self.env.monotonic();
        let expires_at = self.env.now().plus(self.ttl);
        let renew = |stored: &Stored<HostRecord>| {
            let mut state = self.state.lock();
            let old = match &stored.value {
                Some(old) if !old.revoked => old.clone(),
                None if state.stored.revision == 0 => HostRecord::default(),
                Some(_) | None => return Ok(Change::Keep),
            };
            // From here on the members' memory stands in for the notices, since it lasts as long as they do.
            for (member, renewals) in old.notices {
                state.take_notice(member, renewals);
            }
            state.end_overdue(self.env.monotonic());
            let last_age = |member: &Member| self.age_ms(member.valid_until.saturating_sub(self.ttl));
            Ok(Change::Set(HostRecord {
                renewed_in: stored.revision + 1,
                expires_at,
                age_ms: self.age_ms(sent),
                revoked: false,
                notices: BTreeMap::new(),
                logged: state.report_log_ends(),
                ended: state.ended.iter().map(|(id, member)| (*id, last_age(member))).collect(),
                unknown: old.unknown,
            }))
        };
        let known = Stored::clone(&self.state.lock().stored);
        // One request that hangs must leave time for others.
        let write = self.records.update(known, renew);
        let written = within(self.ttl / 3, "write", &paths::host(self.id), write).await.flatten();

        let mut state = self.state.lock();
        state.renewing = None;
        state.failure = None;
        match written {
            Ok(stored) if stored.value.as_ref().is_some_and(|record| !record.revoked) => {
                state.stored = Arc::new(stored);
                if !self.is_over(&mut state) {
                    state.renewed_at = Some(sent);
                    self.records.set_own_host(self.id, Some(state.stored.clone()));
                }
            }
            Err(error) if error.code() == ErrorCode::Unavailable => {
                state.failure = Some((self.env.monotonic(), error.clone()));
                return Err(error);
            }
            // It was revoked, removed or damaged. Each member's own record says whether it still has its branch.
            Ok(_) | Err(_) => self.end(&mut state),
        }
        Ok(())
    }
}

impl Drop for HostLease {
    fn drop(&mut self) {
        self.records.set_own_host(self.id, None);
    }
}

impl State {
    fn take_notice(&mut self, id: MemberId, renewals: u64) {
        if let Some(member) = self.members.get_mut(&id) {
            member.notice = member.notice.max(Some(renewals));
        }
    }

    /// Ends the members that are stuck: they have not asked for a renewal in time, and so have stopped reading.
    fn end_overdue(&mut self, now: Duration) {
        self.ended.extend(self.members.extract_if(.., |_, member| member.valid_until <= now));
    }

    fn report_log_ends(&mut self) -> BTreeMap<MemberId, u64> {
        let mut logged = BTreeMap::new();
        for (id, member) in self.ended.iter_mut().chain(&mut self.members) {
            let log_end = member.log_end.load(Ordering::Relaxed);
            let has_news = log_end > member.recorded_log_end;
            member.is_crowded_out = has_news && logged.len() == MAX_LOGGED;
            if has_news && !member.is_crowded_out {
                logged.insert(*id, log_end);
            }
        }
        logged
    }
}

impl HostMember {
    /// What its branch's record should say, if its usage is counted now.
    pub fn membership(&self) -> Membership {
        Membership { id: self.host.id, member: self.id, age_ms: self.host.age_ms(self.host.env.monotonic()) }
    }

    pub fn is_named_by(&self, membership: &Membership) -> bool {
        (membership.id, membership.member) == (self.host.id, self.id)
    }

    /// How long after the first member's heartbeat this one's should come.
    pub fn lag(&self) -> Duration {
        let members = self.host.state.lock().members.len().max(1) as u64;
        Duration::from_millis(self.id % members / HEARTBEATS_PER_MS)
    }

    /// Takes a renewal that is less than `interval` old, or waits for the next, and says until when that lasts. It counts
    /// only once the member has written its record, if it [must](Self::must_write).
    ///
    /// None if the host's record renews this member no more.
    pub async fn renew(&self, interval: Duration) -> Result<Option<Duration>> {
        let host = &self.host;
        let asked = host.env.monotonic();
        let mut has_waited = false;
        loop {
            let renewing = {
                let mut state = host.state.lock();
                if host.is_over(&mut state) {
                    return Ok(None);
                }
                let recent = state.renewed_at.filter(|sent| has_waited || asked < *sent + interval);
                let Some(member) = state.members.get_mut(&self.id) else { return Ok(None) };
                // Others judge a member by the host's record alone, so its lease must never outlast that.
                if let Some(sent) = recent.filter(|sent| *sent + host.ttl >= member.valid_until) {
                    member.valid_until = sent + host.ttl;
                    return Ok(Some(member.valid_until));
                }
                // Each member tries again by its own timer, and the store should not feel how many they are.
                if let Some((_, error)) = state.failure.as_ref().filter(|(at, _)| asked < *at + interval / 16)
                {
                    return Err(error.clone());
                }
                host.renewing(&mut state)
            };
            renewing.await?;
            has_waited = true;
        }
    }

    /// Whether it has a notice for the version of its lease that has these `renewals`, or found no room in the last renewal.
    pub fn must_write(&self, renewals: u64) -> bool {
        let state = self.host.state.lock();
        state
            .members
            .get(&self.id)
            .is_none_or(|member| member.is_crowded_out || member.notice >= Some(renewals))
    }

    /// Notes that its branch's record has the log up to `logged`.
    pub fn recorded(&self, logged: u64) {
        if let Some(member) = self.host.state.lock().members.get_mut(&self.id) {
            member.recorded_log_end = logged;
            member.is_crowded_out = false;
        }
    }

    /// Says that its branch's record no longer names it, and never will. The last to leave removes the host's record.
    pub async fn leave(&self) {
        let host = &self.host;
        {
            let mut state = host.state.lock();
            state.members.remove(&self.id);
            state.ended.remove(&self.id);
            if !state.members.is_empty() || !state.ended.is_empty() {
                return;
            }
            host.end(&mut state);
        }
        // If this fails, a few bytes stay.
        let _ = tokio::time::timeout(host.ttl / 10, host.records.remove_host(host.id)).await;
    }
}

impl Drop for HostMember {
    fn drop(&mut self) {
        let mut state = self.host.state.lock();
        if let Some(member) = state.members.remove(&self.id) {
            state.ended.insert(self.id, member);
        }
    }
}
