//! Which of a writer's reports are news to its supervisor.
//!
//! A writer is busy during each query and idle after it. Its first pause is news. If a pause turns out to be only a gap
//! between uses, later pauses must last twice as long as that gap before they are. So steady use, at any rate, makes
//! a few reports in all, and not two for each query.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::activity::Report;
use crate::watch;

/// How long a pause must last, at least, once there has been a gap.
const MIN_LINGER: Duration = Duration::from_millis(100);

/// A pause in a writer's use that has lasted long enough to be news.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quiet {
    /// When the last use ended.
    pub since: Instant,
    /// The writer's count of [`uses`](Report::uses) then.
    pub uses: u64,
}

/// Follows one writer's reports. Call [`look`](Self::look) and [`changed`](Self::changed) in turn.
pub struct UseWatcher {
    reports: watch::Receiver<Report>,
    last: Option<Report>,
    idle_since: Option<Instant>,
    /// How long a pause must last.
    linger: Duration,
    /// When the present pause will have lasted that long, unless it has.
    quiet_at: Option<Instant>,
    quiet: Option<Quiet>,
}

impl UseWatcher {
    /// Its first look is news.
    pub fn new(reports: watch::Receiver<Report>) -> Self {
        Self { reports, last: None, idle_since: None, linger: Duration::ZERO, quiet_at: None, quiet: None }
    }

    /// Reads the latest report, and says whether it is news. No pause is kept back for longer than `max_linger` gives.
    pub fn look(&mut self, max_linger: impl FnOnce(&Report) -> Duration) -> bool {
        let report = self.reports.borrow_and_update().clone();
        let now = Instant::now();
        // Reports are coalesced, so a brief use shows only in the count.
        let was_used = report.is_busy() || self.last.as_ref().is_some_and(|last| last.uses != report.uses);
        if was_used {
            // The wait for the first use is no gap.
            if let Some(quiet) = self.quiet.filter(|quiet| quiet.uses > 0) {
                let gap = now - quiet.since;
                self.linger = self.linger.max(2 * gap).max(MIN_LINGER);
            }
            self.idle_since = None;
        }
        if !report.is_busy() {
            self.idle_since.get_or_insert(now);
        }

        let linger = self.linger.min(max_linger(&report));
        let was_quiet = self.quiet;
        let is_still_quiet = was_quiet.is_some() && !was_used;
        let quiet_since = self.idle_since.filter(|since| is_still_quiet || *since + linger <= now);
        self.quiet = quiet_since.map(|since| Quiet { since, uses: report.uses });
        self.quiet_at = self.idle_since.filter(|_| self.quiet.is_none()).map(|since| since + linger);

        let is_same = |last: &Report| last.phase == report.phase && Arc::ptr_eq(&last.state, &report.state);
        let is_news = self.quiet != was_quiet || !self.last.as_ref().is_some_and(is_same);
        self.last = Some(report);
        is_news
    }

    /// Waits until another look may find news. Dropping the future loses nothing.
    pub async fn changed(&mut self) {
        let reported = async {
            if self.reports.changed().await.is_err() {
                std::future::pending().await
            }
        };
        match self.quiet_at {
            Some(quiet_at) => {
                let _ = timeout_at(quiet_at, reported).await;
            }
            None => reported.await,
        }
    }

    /// The present pause, if it has lasted long enough.
    pub fn quiet(&self) -> Option<Quiet> {
        self.quiet
    }

    /// When the present pause began, however lately.
    pub fn idle_since(&self) -> Option<Instant> {
        self.idle_since
    }

    /// Whether a pause is being kept back.
    pub fn is_lingering(&self) -> bool {
        self.quiet_at.is_some()
    }
}
