//! Opening a branch for a writer: its lease, its log and its layers, side by side.

use std::pin::pin;
use std::time::Duration;

use dormouse_core::{BranchRef, boxed};
use futures::future::maybe_done;

use crate::catalog::Catalog;
use crate::conflict::Purpose;
use crate::io::paths;
use crate::lease::{Claim, HeldLease};
use crate::record::{Branch, BranchExt, DatabaseRecord};
use crate::timeline::{Appender, Log, Timeline};
use crate::{Error, Result};

/// The least and the most that a wake which is otherwise done waits for its hot set.
const MIN_HOT_SET_WAIT: Duration = Duration::from_millis(50);
const MAX_HOT_SET_WAIT: Duration = Duration::from_millis(250);

/// All that a new holder needs to read and write.
#[non_exhaustive]
pub struct Acquired {
    /// The lease.
    pub lease: HeldLease,
    /// The blocks, with every commit that an earlier holder acknowledged.
    pub timeline: Timeline,
    /// The log's end. No earlier holder can add to it.
    pub appender: Appender,
}

impl Catalog {
    /// Takes the lease, fences earlier holders, and opens the branch's blocks.
    ///
    /// If this fails after it took the lease, it tries to give the lease back. If the future is
    /// dropped, the lease is left to run out; this host can take it again at once.
    #[boxed]
    pub async fn acquire(&self, branch: Branch, claim: &Claim) -> Result<Acquired> {
        if let Some(conflict) = self.leases.conflict(&branch, claim.purpose).await? {
            return Err(Error::Held(Box::new(conflict)));
        }
        let db = branch.target().db.clone();
        let hot = branch.record().manifest.hot.clone();
        let began = tokio::time::Instant::now();
        let mut warming = pin!(maybe_done(self.timelines.load_hot_set(&db, hot.as_ref())));
        let mut opening = pin!(self.take_and_open(branch, claim));
        let acquired = tokio::select! {
            biased;
            opened = &mut opening => opened,
            () = &mut warming => opening.await,
        }?;
        let named = acquired.lease.record().manifest.hot.as_ref();
        let warmed = async {
            warming.as_mut().await;
            if named == hot.as_ref() {
                warming.take_output().flatten()
            } else {
                self.timelines.load_hot_set(&db, named).await
            }
        };
        // A wake can do without it, so it gets only about as long again as the rest took.
        let wait = began.elapsed().clamp(MIN_HOT_SET_WAIT, MAX_HOT_SET_WAIT).min(claim.ttl / 8);
        if let Ok(Some(listed)) = tokio::time::timeout(wait, warmed).await {
            acquired.timeline.woke_with(listed);
        }
        Ok(acquired)
    }

    async fn take_and_open(&self, branch: Branch, claim: &Claim) -> Result<Acquired> {
        let target = branch.target().clone();
        let expected = branch.record().manifest.layers.clone();
        // Layers never change, so they can be read before the lease is ours.
        let mut early = pin!(maybe_done(self.timelines.open_layers(&target.db, &expected)));
        let mut taking = pin!(self.take_usable(branch, claim));
        let (mut held, was_clean) = tokio::select! {
            biased;
            taken = &mut taking => taken,
            () = &mut early => taking.await,
        }?;
        let record = held.record().clone();
        let recovering = held.clone();
        let open = async {
            // Even if the list has changed: whoever else wants a layer that this is fetching waits for it.
            early.as_mut().await;
            if record.manifest.layers != expected {
                return self.timelines.open_layers(&target.db, &record.manifest.layers).await;
            }
            early.take_output().expect("it is done")
        };
        let open_and_recover = async { tokio::try_join!(open, recovering.recover(was_clean)) };
        let (layers, tail) = match held.keep_alive(open_and_recover).await {
            Ok(opened) => opened,
            Err(error) => return Err(held.release_after(error).await),
        };
        let log = Log::new(&self.timelines, &target, &record);
        let appender = Appender::new(log, record.epoch, tail.end, tail.head, held.log_end());
        Ok(Acquired {
            timeline: Timeline::new(&self.timelines, &target, &record, layers, tail),
            appender,
            lease: held,
        })
    }

    /// Takes the lease. For a record from the record cache, it also checks what
    /// [`find`](Self::find) would have, in the same round trip.
    pub(crate) async fn take_usable(&self, branch: Branch, claim: &Claim) -> Result<(HeldLease, bool)> {
        if !branch.is_from_cache {
            return self.leases.take(branch, claim).await;
        }
        let target = branch.target().clone();
        let (taken, database) = tokio::join!(
            self.leases.take(branch, claim),
            self.records.load::<DatabaseRecord>(paths::database(&target.db))
        );
        match taken {
            Ok((held, was_clean)) => {
                let record = held.record();
                let database = database.map(|stored| stored.value);
                let is_live =
                    |database: &DatabaseRecord| database.id == record.database && !database.deleting;
                if !record.deleting
                    && database.as_ref().is_ok_and(|found| found.as_ref().is_some_and(is_live))
                {
                    return Ok((held, was_clean));
                }
                // If this fails, the lease runs out, and this host knows that it need not wait for that.
                let _ = held.release(None, false).await;
                database?;
            }
            Err(error @ Error::Unavailable { .. }) => return Err(error),
            // It may have been deleted and made again, or its store restored from a backup.
            Err(_) => {}
        }
        self.leases.take(self.find(&target).await?, claim).await
    }

    /// Reads the record for a wake that is likely to follow, unless it is cached.
    #[boxed]
    pub async fn read_ahead(&self, target: &BranchRef) {
        if !self.records.is_cached(target)
            && let Ok(branch) = self.find(target).await
        {
            self.records.cache(branch);
        }
    }

    /// The branch's record, with no lease in the way of a writer in another process, which has watched none run out.
    #[boxed]
    pub async fn free_record(&self, target: &BranchRef) -> Result<Branch> {
        let branch = self.find(target).await?;
        if let Some(conflict) = self.leases.conflict(&branch, Purpose::Serve).await? {
            return Err(Error::Held(Box::new(conflict)));
        }
        let free = self.leases.clear_lapsed(branch).await?.ok_or_else(|| Error::Fenced(target.clone()))?;
        free.record().settings.tuning.access.admit(target)?;
        Ok(free)
    }

    /// Brings into the cache what a wake of the branch would fetch. It takes no lease, and changes nothing.
    #[boxed]
    pub async fn prefetch(&self, branch: &Branch) -> Result<()> {
        let db = &branch.target().db;
        let manifest = &branch.record().manifest;
        let (layers, _) = tokio::join!(
            self.timelines.open_layers(db, &manifest.layers),
            self.timelines.load_hot_set(db, manifest.hot.as_ref())
        );
        // Its writer may have merged them away meanwhile.
        self.unless_changed(branch, layers).await.map(drop)
    }
}
