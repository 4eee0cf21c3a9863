//! Having a branch warm before it is asked for.

use std::time::Duration;

use dormouse_wire::BranchRef;

use crate::hints::Hint;
use crate::{Branch, Result, Settings, Steward, Store, Timestamp, document};

#[doc(hidden)]
impl Store {
    /// Brings into the cache what a wake of the branch would fetch. It takes no lease, and changes nothing.
    pub async fn prefetch(&self, branch: &Branch) -> Result<()> {
        let (db, manifest) = (&branch.target().db, &branch.record().manifest);
        let (layers, _) =
            tokio::join!(self.open_layers(db, &manifest.layers), self.warm(db, manifest.hot.as_ref()));
        // Its writer may have merged them away meanwhile.
        self.unless_changed(branch, layers).await.map(drop)
    }

    /// When a sweep next looks whether a branch with these settings needs waking.
    pub fn next_warming(&self, settings: &Settings) -> Option<Timestamp> {
        settings.next_warming(self.env().now(), self.gc_delay())
    }

    /// Has a sweep look then, but not sooner than `delay`.
    async fn hint_warming(&self, target: &BranchRef, settings: &Settings, delay: Duration) -> Result<()> {
        let Some(due) = self.next_warming(settings) else { return Ok(()) };
        let hint = Hint { warms: true, ..Hint::new(target, due.max(self.env().now().plus(delay))) };
        self.objects().put_unique(&hint.key(), document::encode(0, Some(&document::Unknown::new()))).await
    }

    /// Runs the `write` that gives a branch these settings. The hint before it serves if we crash. The one after it
    /// serves if the write was slow to land, so that a sweep has used the first up and passed none on.
    pub(crate) async fn with_warming_hints<T>(
        &self,
        target: &BranchRef,
        settings: &Settings,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.hint_warming(target, settings, Duration::from_secs(1)).await?;
        let written = write.await?;
        self.hint_warming(target, settings, Duration::ZERO).await?;
        Ok(written)
    }

    /// Wakes the branch if its settings want it awake, and passes the hint on to the next look.
    pub(crate) async fn follow_warming(&self, hint: &Hint, steward: &dyn Steward) -> Result<()> {
        if let Some(branch) = self.record(&hint.target).await?.filter(|branch| !branch.record().deleting) {
            let (settings, now) = (&branch.record().settings, self.env().now());
            // After a clock has gone back, the next look could be this one.
            if hint.due > now {
                return Ok(());
            }
            if settings.kept_warm_for(now).is_some() && self.live_writer(&branch).is_none() {
                steward.prewarm(&hint.target);
            }
            self.hint_warming(&hint.target, settings, Duration::ZERO).await?;
        }
        self.objects().delete(&[hint.key()]).await
    }
}
