//! The handles on writers that have crashed or handed over. They hold their branch's next writer, whenever that starts.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_core::BranchRef;
use dormouse_writer::{Phase, Report, watch};
use parking_lot::Mutex;

use crate::launcher::WriterHandle;

/// Counts the handles on one writer that has ended.
type Count = watch::Receiver<Report>;

/// A Cold branch has no task to notice that its last handle was dropped, so such entries are cleared as others come.
#[derive(Default)]
pub(crate) struct EarlierHolds(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    by_branch: BTreeMap<BranchRef, Vec<Count>>,
    /// How many branches were left by the last clearing.
    left: usize,
}

fn is_held(count: &Count) -> bool {
    count.borrow().holds > 0
}

impl EarlierHolds {
    /// Has the handles on `writer`, if there are any, hold the writers that follow it.
    pub fn keep(&self, writer: &dyn WriterHandle) {
        let count = writer.local_holds();
        if !is_held(&count) {
            return;
        }
        let mut entries = self.0.lock();
        let counts = entries.by_branch.entry(writer.info().target.clone()).or_default();
        counts.retain(is_held);
        counts.push(count);
        if entries.by_branch.len() > 2 * entries.left {
            entries.by_branch.retain(|_, counts| counts.iter().any(is_held));
            entries.left = entries.by_branch.len();
        }
    }

    pub fn forget(&self, target: &BranchRef) {
        self.0.lock().by_branch.remove(target);
    }

    /// Holds `writer` until the last handle on an earlier writer is dropped. None if there is no such handle.
    pub fn carry_to(&self, writer: &Arc<dyn WriterHandle>) -> Option<impl Future<Output = ()> + use<>> {
        let mut counts = self.0.lock().by_branch.get(&writer.info().target)?.clone();
        counts.retain(is_held);
        if counts.is_empty() {
            return None;
        }
        // Taken now, so that the writer is never seen idle.
        let mut hold = writer.hold();
        let writer = writer.clone();
        Some(async move {
            let mut reports = writer.reports();
            while hold.is_none() && reports.wait_for(|report| report.phase == Phase::Open).await.is_ok() {
                hold = writer.hold();
            }
            for mut count in counts {
                let _ = count.wait_for(|report| report.holds == 0).await;
            }
        })
    }
}
