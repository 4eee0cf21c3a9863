//! Doing the work that timers say has fallen due.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_core::{DatabaseName, Timestamp, boxed};
use futures::{StreamExt, stream};

use crate::Result;
use crate::catalog::Hooks;
use crate::io::{Urgency, paths};
use crate::maintenance::Maintenance;
use crate::record::{BranchExt, BranchRecord};
use crate::schedule::{Notice, Timer};

/// How many timers are listed at a time.
const PAGE: usize = 1000;
/// How many databases are maintained at once.
const DATABASES: usize = 4;
/// How many branches that may need waking are looked at at once.
const PREWARMS: usize = 32;
/// When a branch that is damaged is looked at again.
const DAMAGE_RETRY: Duration = Duration::from_secs(3600);

impl Maintenance {
    /// Maintains each branch that has a timer due, and returns when the next falls due.
    ///
    /// Its cost follows what is due, not what exists: with nothing due it is one listing. Any number of
    /// hosts may sweep at once. A branch that fails keeps its timer, and holds up no other.
    #[boxed]
    pub async fn sweep(&self, hooks: &dyn Hooks) -> Result<Option<Timestamp>> {
        let now = self.env.now();
        let mut after = None;
        loop {
            let listed =
                self.objects.list_while(&paths::timers(), after.as_ref(), PAGE, &|_| Some(true)).await?;
            let (due, later): (Vec<Timer>, Vec<Timer>) = listed
                .iter()
                .filter_map(|object| Timer::parse(&object.location))
                .partition(|timer| timer.due <= now);
            let mut by_database: BTreeMap<DatabaseName, Vec<Timer>> = BTreeMap::new();
            let maintained = !due.is_empty();
            let (prewarms, due): (Vec<Timer>, Vec<Timer>) =
                due.into_iter().partition(|timer| timer.is_prewarm);
            self.run_prewarms(prewarms, hooks).await;
            for timer in due {
                by_database.entry(timer.target.db.clone()).or_default().push(timer);
            }
            let maintain_database = |(db, timers): (DatabaseName, Vec<Timer>)| async move {
                if let Err(error) = Urgency::Upkeep.apply_to(self.run_due(&db, timers, hooks)).await {
                    tracing::warn!(%db, %error, "maintenance failed, and will be tried again");
                }
            };
            stream::iter(by_database).map(maintain_database).buffered(DATABASES).collect::<()>().await;
            if later.is_empty() && listed.len() == PAGE {
                after = listed.last().map(|object| object.location.clone());
            } else if maintained {
                // Maintenance writes timers too.
                let is_later = |object: &object_store::ObjectMeta| {
                    Some(Timer::parse(&object.location).is_some_and(|timer| timer.due > now))
                };
                let next = self.objects.list_while(&paths::timers(), None, 1, &is_later).await?;
                return Ok(next
                    .first()
                    .and_then(|object| Timer::parse(&object.location))
                    .map(|timer| timer.due));
            } else {
                return Ok(later.first().map(|timer| timer.due));
            }
        }
    }

    /// Does the work whose time a user has set, and nothing that can take long: each pre-warm that is due, and each expiry
    /// that has fallen due `since` then. It is safe beside a [sweep](Self::sweep), which may be held up by a compaction.
    #[boxed]
    pub async fn run_appointments(&self, since: Timestamp, hooks: &dyn Hooks) -> Result<()> {
        let now = self.env.now();
        let is_wanted = |object: &object_store::ObjectMeta| match Timer::parse(&object.location) {
            Some(timer) if timer.due > now => None,
            timer => Some(timer.is_some_and(|timer| timer.is_prewarm || timer.due > since)),
        };
        let listed = self.objects.list_while(&paths::timers(), None, usize::MAX, &is_wanted).await?;
        let (prewarms, others): (Vec<Timer>, Vec<Timer>) = listed
            .iter()
            .filter_map(|object| Timer::parse(&object.location))
            .partition(|timer| timer.is_prewarm);
        self.run_prewarms(prewarms, hooks).await;
        // Their timers stay, for the next sweep.
        for timer in others {
            if let Some(branch) = self.records.branch(&timer.target).await?
                && !branch.record().importing
                && !branch.record().deleting
            {
                self.delete_if_expired(&branch, hooks).await?;
            }
        }
        Ok(())
    }

    async fn run_prewarms(&self, timers: Vec<Timer>, hooks: &dyn Hooks) {
        let warm = |timer: Timer| async move {
            if let Err(error) = self.run_prewarm(&timer, hooks).await {
                tracing::warn!(target = %timer.target, %error, "a pre-warm failed, and will be tried again");
            }
        };
        stream::iter(timers).map(warm).buffered(PREWARMS).collect::<()>().await;
    }

    /// Wakes the branch if its settings want it awake, and passes the timer on to the next look.
    async fn run_prewarm(&self, timer: &Timer, hooks: &dyn Hooks) -> Result<()> {
        if let Some(branch) =
            self.records.branch(&timer.target).await?.filter(|branch| !branch.record().deleting)
        {
            let settings = &branch.record().settings;
            let now = self.env.now();
            // After a clock has gone back, the next look could be this one.
            if timer.due > now {
                return Ok(());
            }
            if settings.kept_warm_for(now).is_some() && self.leases.live_writer(&branch).await?.is_none() {
                hooks.prewarm(&timer.target);
            }
            self.schedule.add_prewarm(&timer.target, settings, Duration::ZERO).await?;
        }
        self.objects.delete(&[timer.key()]).await
    }

    /// Removes the timers of a database that is deleted and collected. Notices stay until an engine takes them.
    pub(crate) async fn drop_timers(&self, db: &DatabaseName) -> Result<()> {
        let is_its_own = |object: &object_store::ObjectMeta| {
            Some(
                Timer::parse(&object.location)
                    .is_some_and(|timer| timer.target.db == *db && timer.notice.is_none()),
            )
        };
        let timers = self.objects.list_while(&paths::timers(), None, usize::MAX, &is_its_own).await?;
        // After the listing, so that the timers of a new database of that name are left.
        let pins = paths::pins(db);
        let (branches, pins) =
            tokio::try_join!(self.records.branch_names(db), self.timelines.list_pins(&pins))?;
        if branches.is_empty() && pins.is_empty() {
            self.objects.delete(&timers.into_iter().map(|timer| timer.location).collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    async fn run_due(&self, db: &DatabaseName, timers: Vec<Timer>, hooks: &dyn Hooks) -> Result<()> {
        let maintained = self
            .maintain_database(db, timers.iter().map(|timer| timer.target.branch.clone()).collect(), hooks)
            .await;
        if let Err(error) = &maintained
            && error.retryable()
        {
            return maintained;
        }
        let mut done = Vec::new();
        for timer in timers {
            let retry_at = self.env.now().plus(DAMAGE_RETRY).round_up(DAMAGE_RETRY);
            if maintained.is_err() {
                self.schedule.add(&timer.target, retry_at).await?;
            }
            if let Some(timeline) = timer.notice {
                let Some(notice) = self.records.load::<Notice>(timer.key()).await?.value else { continue };
                let record = self.records.load::<BranchRecord>(paths::branch(&timer.target)).await?.value;
                if record.as_ref().is_some_and(|record| record.id == notice.id) {
                    continue;
                }
                let is_undeleted = record.is_some_and(|record| record.has_had_id(notice.id));
                if !is_undeleted
                    && let Err(error) = hooks.deleted(&timer.target, timeline, &notice.engine).await
                {
                    tracing::warn!(target = %timer.target, %error, "the engine did not take a delete, and will be told again");
                    self.schedule
                        .post_notice(&Timer { due: self.schedule.soon(), ..timer.clone() }, &notice)
                        .await?;
                }
            }
            done.push(timer.key());
        }
        self.objects.delete(&done).await?;
        maintained
    }
}
