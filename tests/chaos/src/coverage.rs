//! How often each thing happened, and whether a run met all that it must.

use std::collections::BTreeMap;
use std::fmt;

use parking_lot::Mutex;

use crate::Result;

/// With fewer acknowledged transfers for each kill, a run shows too little.
const MIN_TRANSFERS_PER_KILL: u64 = 10;

macro_rules! events {
    ($($name:ident = $label:literal,)*) => {
        /// What every run must hit.
        #[derive(Clone, Copy)]
        pub enum Event { $($name),* }
        const LABELS: &[&str] = &[$($label),*];
    };
}

events! {
    Kill = "fault: kill -9",
    Pause = "fault: SIGSTOP until the other server took over",
    WipedCache = "fault: cache wiped",
    DamagedCache = "fault: cache damaged",
    FullDisk = "fault: cache disk full",
    HostOutage = "fault: store outage for one server",
    FullOutage = "fault: store outage for both servers",
    Delayed = "store request: delayed",
    Failed = "store request: answered 503",
    Throttled = "store request: throttled",
    CutBefore = "store request: cut before it was forwarded",
    CutAfter = "store request: write cut after it took effect",
    Late = "store request: write delivered late",
    InOutage = "store request: met an outage",
    Batch = "transfer: acknowledged, in a batch",
    Interactive = "transfer: acknowledged, in an interactive transaction",
    RolledBack = "transfer: rolled back by its client",
    Slept = "work: database seen asleep",
    Branched = "work: branch taken under load",
    Collected = "work: GC freed something",
    Audited = "work: database audited",
    Checked = "work: dormouse check",
}

#[derive(Default)]
pub struct Coverage(Mutex<BTreeMap<String, u64>>);

impl Coverage {
    pub fn record(&self, event: Event) {
        self.add(LABELS[event as usize], 1);
    }

    /// Counts something that a run may well not meet.
    pub fn add(&self, label: impl Into<String>, count: u64) {
        *self.0.lock().entry(label.into()).or_default() += count;
    }

    pub fn count(&self, event: Event) -> u64 {
        self.0.lock().get(LABELS[event as usize]).copied().unwrap_or(0)
    }

    /// Something that every run must hit, and that this one has not hit yet.
    fn missed(&self) -> Option<&'static str> {
        LABELS.iter().copied().find(|label| !self.0.lock().contains_key(*label))
    }

    /// Fails if the run left a fault out, or did too little work to mean anything.
    pub fn require_complete(&self, kills: u64) -> Result {
        if let Some(missed) = self.missed() {
            return Err(format!("\"{missed}\" was never hit; run with more --kills"));
        }
        self.require_work(kills)
    }

    /// Fails if too few transfers were acknowledged for this many kills.
    pub fn require_work(&self, kills: u64) -> Result {
        let done = self.count(Event::Batch) + self.count(Event::Interactive);
        let least = kills * MIN_TRANSFERS_PER_KILL;
        if done < least {
            return Err(format!("only {done} transfers were acknowledged, and {least} are needed"));
        }
        Ok(())
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.lock().iter().try_for_each(|(label, count)| writeln!(f, "{count:>10}  {label}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_missed_a_fault_or_did_little_work_fails() {
        let coverage = Coverage::default();
        for label in &LABELS[1..] {
            coverage.add(*label, 5);
        }
        assert!(coverage.require_complete(1).unwrap_err().contains("kill -9"));
        coverage.record(Event::Kill);
        assert_eq!(coverage.require_complete(1), Ok(()));
        assert!(coverage.require_complete(2).unwrap_err().contains("only 10 transfers"));
    }
}
