//! A lease that this host holds: renewing it, publishing through it, and giving it back.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, boxed, millis};

use crate::conflict::Purpose;
use crate::io::Urgency;
use crate::lease::LiveNonce;
use crate::record::{BranchRecord, Change, Stored};
use crate::timeline::{Log, Publication, Tail, Timelines};
use crate::{Error, Result};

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
    live_nonce: Arc<LiveNonce>,
}

impl HeldLease {
    pub(super) fn new(
        timelines: &Arc<Timelines>,
        target: &BranchRef,
        stored: Stored<BranchRecord>,
        ttl: Duration,
        sent: Duration,
        live_nonce: Arc<LiveNonce>,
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
            live_nonce,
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

    /// Extends the lease, publishes what is given, and returns the lease to go on from.
    #[boxed]
    pub async fn renew(&self, publication: Option<&Publication>) -> Result<Self> {
        let sent = self.timelines.env.monotonic();
        let expires_at = self.timelines.env.now().plus(self.ttl);
        let renew = |stored: &Stored<BranchRecord>| {
            let mut record = self.published(self.ours(stored)?, publication);
            let lease = record.lease.as_mut().filter(|lease| lease.nonce == self.live_nonce.nonce);
            let lease = lease.ok_or_else(|| Error::Fenced(self.target.clone()))?;
            lease.expires_at = expires_at;
            lease.renewals += 1;
            Ok(Change::Set(record))
        };
        let update = self.timelines.records.update((*self.stored).clone(), renew);
        let stored = Urgency::Heartbeat.apply_to(update).await?;
        Ok(Self { stored: Arc::new(stored), valid_until: sent + self.ttl, ..self.clone() })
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
        self.timelines.records.update((*self.stored).clone(), release).await.map(drop)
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
        if let Some(Publication { manifest, retired, mark, logged, idle_history }) = publication.cloned() {
            assert!(
                manifest.floor >= record.manifest.floor && mark >= record.mark,
                "a publication is never stale"
            );
            record.manifest = manifest;
            record.retired = retired;
            record.mark = mark;
            record.logged = logged;
            record.idle_history = idle_history;
        }
        record
    }
}
