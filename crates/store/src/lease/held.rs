//! A lease that this host holds: renewing it, publishing through it, and giving it back.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, boxed, millis};

use crate::conflict::Purpose;
use crate::io::{Urgency, within};
use crate::lease::Holding;
use crate::lease::host_lease::HostMember;
use crate::record::{BranchRecord, Change, Stored};
use crate::timeline::{Log, Publication, Tail, Timelines};
use crate::{Error, Result};

/// How long what only rides in the host's record, or in memory, stays out of the branch's record.
const UNWRITTEN_FOR: Duration = Duration::from_secs(600);

/// A lease that was acquired, with the latest record that its holder knows.
///
/// Once every clone is dropped, this host knows that the holder is dead.
#[derive(Clone)]
pub struct HeldLease {
    timelines: Arc<Timelines>,
    target: BranchRef,
    stored: Arc<Stored<BranchRecord>>,
    acquired: Arc<BranchRecord>,
    ttl: Duration,
    /// When it was acquired, on the same clock as `valid_until`.
    began: Duration,
    valid_until: Duration,
    /// When it last wrote the record.
    written_at: Duration,
    holding: Arc<Holding>,
}

impl HeldLease {
    pub(super) fn new(
        timelines: &Arc<Timelines>,
        target: &BranchRef,
        stored: Stored<BranchRecord>,
        ttl: Duration,
        sent: Duration,
        holding: Arc<Holding>,
    ) -> Self {
        let acquired = Arc::new(stored.value.clone().expect("a leased record is live"));
        Self {
            timelines: timelines.clone(),
            target: target.clone(),
            stored: Arc::new(stored),
            acquired,
            ttl,
            began: sent,
            valid_until: sent + ttl,
            written_at: sent,
            holding,
        }
    }

    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }

    /// The epoch that was acquired.
    pub fn epoch(&self) -> Epoch {
        self.acquired.epoch
    }

    /// The record, as of this holder's last write.
    pub fn record(&self) -> &BranchRecord {
        self.stored.value.as_ref().unwrap_or(&self.acquired)
    }

    pub(crate) fn stored(&self) -> &Stored<BranchRecord> {
        &self.stored
    }

    /// When the lease ends unless renewed, on [`Env::monotonic`](Env::monotonic). It counts from
    /// before the last good renewal was sent, so it comes before anyone who watches may take over.
    pub fn valid_until(&self) -> Duration {
        self.valid_until
    }

    /// `stored`'s record, if its timeline and epoch are still ours.
    pub(crate) fn ours<'a>(&self, stored: &'a Stored<BranchRecord>) -> Result<&'a BranchRecord> {
        let same = |record: &&BranchRecord| {
            (record.timeline, record.epoch) == (self.acquired.timeline, self.acquired.epoch)
        };
        stored.value.as_ref().filter(same).ok_or_else(|| Error::Fenced(self.target.clone()))
    }

    /// Reads the record again, and fails if the lease is no longer ours.
    async fn confirm(&self) -> Result<()> {
        self.ours(&self.timelines.records.load(self.stored.key.clone()).await?).map(drop)
    }

    /// Makes sure that no earlier holder can add to the log, and returns what they left in it.
    #[boxed]
    pub(crate) async fn recover(&self, was_clean: bool) -> Result<Tail> {
        if was_clean {
            return Ok(Tail::empty(&self.acquired));
        }
        let tail = Log::new(&self.timelines, &self.target, &self.acquired).fence(&self.acquired).await?;
        // Had we been replaced, our fence might sit in a hole that GC made far behind the log's end.
        self.confirm().await.map(|()| tail)
    }

    /// Releases after `error` kept us from serving, and returns the error to report.
    pub(crate) async fn release_after(&self, error: Error) -> Error {
        match (self.release(None, false).await, error) {
            // What looked like damage may be GC's work behind a later holder.
            (Err(fenced @ Error::Fenced(_)), _) => fenced,
            (Err(unknown), Error::Corrupt { .. }) => unknown,
            (_, error) => error,
        }
    }

    /// Where the log's appender says how far it has got, for the host's record.
    pub(crate) fn log_end(&self) -> Arc<AtomicU64> {
        self.holding.log_end.clone()
    }

    /// How much to put its [`heartbeat`](Self::heartbeat) off, so that those of a large fleet do not all come at once.
    pub fn heartbeat_lag(&self) -> Duration {
        self.member().map_or(Duration::ZERO, |member| member.lag())
    }

    /// A writer's renewal, which shares a write with the other writers of this process if their last one is `interval`
    /// old. It returns the lease to go on from.
    ///
    /// The branch's own record is written only if it has something to say or to learn, or with `must_write`. Each
    /// write has a third of the TTL.
    #[boxed]
    pub async fn heartbeat(
        &self,
        interval: Duration,
        publication: Option<&Publication>,
        must_write: bool,
    ) -> Result<Self> {
        let now = self.timelines.env.monotonic();
        let is_due = now + self.ttl >= self.valid_until + interval;
        if is_due && self.member().is_none() {
            self.holding.join_host(self.ttl, self.valid_until, self.record().logged);
        }
        let Some(member) = self.member() else { return self.in_time(self.renew(publication)).await };
        let has_joined = self.record().membership().is_some_and(|named| member.is_named_by(named));
        let has_news = must_write || publication.is_some_and(|it| self.is_worth_writing(it, now));
        // Side by side, so that a slow store has no more to do in a row than for a lone writer.
        let publish = async {
            if has_joined && has_news { self.write_as(&member, publication).await } else { Ok(self.clone()) }
        };
        let (renewed, published) = tokio::join!(member.renew(interval), publish);
        let mut lease = published?;
        let Some(valid_until) = renewed? else { return self.in_time(lease.renew(publication)).await };
        let renewals = lease.record().lease.as_ref().map_or(0, |lease| lease.renewals);
        if !has_joined || member.must_write(renewals) {
            lease = lease.write_as(&member, publication).await?;
        }
        Ok(Self { valid_until, ..lease })
    }

    async fn write_as(&self, member: &HostMember, publication: Option<&Publication>) -> Result<Self> {
        let written = self.in_time(self.write(publication, Some(member))).await?;
        member.recorded(written.record().logged);
        Ok(written)
    }

    /// One request that hangs must leave time for others.
    async fn in_time(&self, write: impl Future<Output = Result<Self>>) -> Result<Self> {
        within(self.ttl / 3, "write", &self.stored.key, write).await?
    }

    fn is_worth_writing(&self, publication: &Publication, now: Duration) -> bool {
        let record = self.record();
        let has_more =
            (record.logged, &record.idle_history) != (publication.logged, &publication.idle_history);
        !self.has_published(publication) || (has_more && now >= self.written_at + UNWRITTEN_FOR)
    }

    /// Extends the lease through the branch's own record, publishes what is given, and returns the lease to go on from.
    #[boxed]
    pub async fn renew(&self, publication: Option<&Publication>) -> Result<Self> {
        let written = self.write(publication, None).await?;
        self.leave_host().await;
        Ok(Self { valid_until: written.written_at + self.ttl, ..written })
    }

    /// Writes the record, and with `member` says there that the host's record renews the lease.
    async fn write(&self, publication: Option<&Publication>, member: Option<&HostMember>) -> Result<Self> {
        let sent = self.timelines.env.monotonic();
        let expires_at = self.timelines.env.now().plus(self.ttl);
        let renew = |stored: &Stored<BranchRecord>| {
            let mut record = self.published(self.ours(stored)?, publication);
            let lease = record.lease.as_mut().filter(|lease| lease.nonce == self.holding.nonce);
            let lease = lease.ok_or_else(|| Error::Fenced(self.target.clone()))?;
            lease.expires_at = expires_at;
            lease.renewals += 1;
            lease.host = member.map(HostMember::membership);
            Ok(Change::Set(record))
        };
        let update = self.timelines.records.update((*self.stored).clone(), renew);
        let written = Urgency::Heartbeat.apply_to(update).await;
        if let Err(Error::Fenced(_)) = written {
            self.leave_host().await;
        }
        Ok(Self { stored: Arc::new(written?), written_at: sent, ..self.clone() })
    }

    fn member(&self) -> Option<Arc<HostMember>> {
        self.holding.member.lock().clone()
    }

    /// For when the record names no host for this lease, and no write that is in flight can make it.
    async fn leave_host(&self) {
        let member = self.holding.member.lock().take();
        if let Some(member) = member {
            member.leave().await;
        }
    }

    /// Renews the lease while `work` runs, and gives `work` up if the lease is lost.
    pub(crate) async fn keep_alive<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let renewing = async {
            loop {
                tokio::time::sleep(self.ttl / 4).await;
                match self.renew(None).await {
                    Ok(renewed) => *self = renewed,
                    Err(error) if error.code() == dormouse_core::ErrorCode::Unavailable => {}
                    Err(error) => return error,
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            lost = renewing => Err(lost),
        }
    }

    /// Gives the lease back, and publishes what is given.
    ///
    /// `closed` promises that the appender is closed, with every entry settled. If the layers also hold
    /// everything, the record becomes clean, and the next holder reads no log.
    #[boxed]
    pub async fn release(&self, publication: Option<&Publication>, closed: bool) -> Result<()> {
        let clean = closed && publication.is_some_and(|all| all.manifest.floor == all.logged);
        let release = |stored: &Stored<BranchRecord>| {
            let record = self.ours(stored)?;
            if record.lease.is_none() {
                return Ok(Change::Keep);
            }
            Ok(Change::Set(BranchRecord {
                lease: None,
                clean,
                retired: Vec::new(),
                ..self.published(record, publication)
            }))
        };
        let released = self.timelines.records.update((*self.stored).clone(), release).await;
        if let Ok(_) | Err(Error::Fenced(_)) = released {
            self.leave_host().await;
        }
        released.map(drop)
    }

    /// Whether the record lists these layers already.
    pub fn has_published(&self, publication: &Publication) -> bool {
        let record = self.record();
        (&record.manifest, &record.retired, record.mark)
            == (&publication.manifest, &publication.retired, publication.mark)
    }

    fn published(&self, record: &BranchRecord, publication: Option<&Publication>) -> BranchRecord {
        let mut record = record.clone();
        if self.acquired.lease.as_ref().is_some_and(|lease| lease.purpose == Purpose::Serve) {
            let awake = self.timelines.env.monotonic().saturating_sub(self.began);
            record.usage.awake_ms = self.acquired.usage.awake_ms.saturating_add(millis(awake));
        }
        if let Some(publication) = publication.cloned() {
            let Publication { manifest, retired, mark, logged, idle_history, size_bytes, last_used } =
                publication;
            assert!(
                manifest.floor >= record.manifest.floor && mark >= record.mark,
                "a publication is never stale"
            );
            record.manifest = manifest;
            record.retired = retired;
            record.mark = mark;
            record.logged = logged;
            record.idle_history = idle_history;
            record.usage.size_bytes = size_bytes;
            record.usage.last_used = last_used;
        }
        record
    }
}
