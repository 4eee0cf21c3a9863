//! What keeps a writer awake, and how far its stop has gone.

use std::sync::Arc;

use dormouse_core::{Access, BranchRef, Error, Result};
use tokio::time::Instant;

use crate::errors::stopped;
use crate::watch;
use crate::writer_state::{Blocker, Intent, WriterState};

/// How a writer is asked to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// Only if nothing has used it since it reported this count of [`uses`](Report::uses).
    IfIdle(u64),
    /// Once its holds and work have ended, or at `drain_deadline`. A resume cancels it.
    Gently,
    /// Once its work has ended, or at `drain_deadline`. Holds are not waited for, and nothing cancels it.
    Force,
}

/// Why a writer ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It was asked to stop, and did.
    Released,
    /// It was fenced, it crashed, or it never became ready.
    Failed(Error),
}

/// Where a writer is in its life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It is warming or serving.
    Open,
    /// It takes no new holds, and hands over to a candidate once its work has ended. Until then it may open again.
    Frozen,
    /// It takes no new holds, and waits for what it has.
    Draining {
        /// See [`Drain::Force`].
        forced: bool,
    },
    /// It is past the point of no return.
    Closing,
    /// It runs no more, and has given its lease back if it could.
    Ended(Exit),
}

/// What a writer says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Where it is in its life.
    pub phase: Phase,
    /// Claims by clients that keep it awake.
    pub holds: usize,
    /// Requests and transactions that its engine has under way.
    pub work: usize,
    /// How many holds and pieces of work there have been. Reports are coalesced, so a brief use may show only here.
    pub uses: u64,
    /// What seldom changes.
    pub state: Arc<WriterState>,
    /// When its engine last began a piece of work. It is known only in the writer's own process.
    pub(crate) last_work: Option<Instant>,
}

impl Report {
    /// A report on a writer that runs elsewhere.
    pub fn new(phase: Phase, holds: usize, work: usize, uses: u64, state: Arc<WriterState>) -> Self {
        Self { phase, holds, work, uses, state, last_work: None }
    }

    /// Whether anything keeps it awake.
    pub fn is_busy(&self) -> bool {
        self.holds + self.work > 0
    }

    /// The profile of the candidate that waits to take over, unless the writer is stopping.
    pub(crate) fn waiting_candidate(&self) -> Option<&str> {
        match (&self.phase, &self.state.intent) {
            (Phase::Open | Phase::Frozen, Some((_, Intent::Take(profile)))) => Some(profile),
            _ => None,
        }
    }

    fn counter(&mut self, is_work: bool) -> &mut usize {
        if is_work { &mut self.work } else { &mut self.holds }
    }
}

/// Counts what keeps a writer awake. Clones share the counts.
#[derive(Clone, Debug)]
pub struct Activity {
    target: BranchRef,
    report: watch::Sender<Report>,
}

/// Keeps a writer awake until it is dropped.
#[derive(Debug)]
#[must_use = "the writer may sleep once this is dropped"]
pub struct Hold {
    report: watch::Sender<Report>,
    is_work: bool,
}

impl Activity {
    /// Marks a request or a transaction as under way. A stop waits for it, up to `drain_deadline`.
    ///
    /// Past the stop's point of no return this fails with [`Stopped`](dormouse_core::ErrorCode::Stopped).
    pub fn work(&self) -> Result<Hold> {
        self.claim(true).ok_or_else(|| stopped(&self.target))
    }

    /// A client's claim, unless the writer is frozen or has begun to stop.
    pub fn hold(&self) -> Option<Hold> {
        self.claim(false)
    }

    fn claim(&self, is_work: bool) -> Option<Hold> {
        let mut granted = false;
        self.report.send_if_modified(|report| {
            granted = report.phase == Phase::Open
                || (is_work && matches!(report.phase, Phase::Draining { .. } | Phase::Frozen));
            let was_busy = report.is_busy();
            if granted {
                *report.counter(is_work) += 1;
                report.uses += 1;
                report.last_work = if is_work { Some(Instant::now()) } else { report.last_work };
            }
            granted && !was_busy
        });
        granted.then(|| Hold { report: self.report.clone(), is_work })
    }

    pub(crate) fn last_work(&self) -> Option<Instant> {
        self.report.borrow().last_work
    }

    pub(crate) fn change_state(&self, change: impl FnOnce(&mut WriterState)) {
        self.report.send_modify(|report| change(Arc::make_mut(&mut report.state)));
    }

    /// Shows new settings, with any other change. A branch that has been blocked stops, and so does one whose wake hook
    /// could not write until now.
    pub(crate) fn apply_settings(
        &self,
        settings: Arc<dormouse_store::Settings>,
        change: impl FnOnce(&mut WriterState),
    ) {
        let access = settings.tuning.access;
        let is_hook_due = access == Access::ReadWrite && self.report.borrow().state.is_hook_pending;
        if access == Access::Blocked || is_hook_due {
            self.drain(Drain::Force);
        }
        self.change_state(|state| {
            state.settings = settings;
            change(state);
        });
    }

    /// Freezes for a candidate that waits, or else shows what blocks that. Says whether it froze.
    pub(crate) fn freeze_unless(&self, blocker: Option<Blocker>) -> bool {
        let changed = self.report.send_if_modified(|report| {
            if report.waiting_candidate().is_none() || (blocker.is_some() && blocker == report.state.blocker)
            {
                return false;
            }
            Arc::make_mut(&mut report.state).blocker = blocker;
            report.phase = if blocker.is_none() { Phase::Frozen } else { Phase::Open };
            true
        });
        changed && blocker.is_none()
    }

    /// Ends a freeze. After one that passed its deadline, the candidate must be offered again.
    pub(crate) fn thaw(&self, blocker: Option<Blocker>) {
        self.report.send_if_modified(|report| {
            let is_frozen = report.phase == Phase::Frozen;
            if is_frozen {
                let state = Arc::make_mut(&mut report.state);
                if blocker == Some(Blocker::FreezeDeadline) {
                    state.intent = None;
                }
                report.phase = Phase::Open;
                state.blocker = blocker;
            }
            is_frozen
        });
    }

    /// Passes the point of no return of a handoff, if it is still frozen and has had just this count of uses.
    pub(crate) fn hand_over_unless_used(&self, uses: u64) -> bool {
        self.report.send_if_modified(|report| {
            let is_due = report.phase == Phase::Frozen && report.work == 0 && report.uses == uses;
            if is_due {
                report.phase = Phase::Closing;
                Arc::make_mut(&mut report.state).handed_over = true;
            }
            is_due
        })
    }

    /// Passes the point of no return if `due` says so, and says whether it has been passed.
    pub(crate) fn close_if(&self, due: impl FnOnce(&Report) -> bool) -> bool {
        let close = |report: &Report| {
            (!matches!(report.phase, Phase::Ended(_)) && due(report)).then_some(Phase::Closing)
        };
        matches!(self.change_phase(close), Phase::Closing | Phase::Ended(_))
    }

    /// Passes the point of no return, whatever is under way.
    pub(crate) fn close(&self) {
        self.close_if(|_| true);
    }

    pub(crate) fn end(&self, exit: Exit) {
        self.change_phase(|report| (!matches!(report.phase, Phase::Ended(_))).then_some(Phase::Ended(exit)));
    }

    fn change_phase(&self, change: impl FnOnce(&Report) -> Option<Phase>) -> Phase {
        let mut phase = Phase::Open;
        self.report.send_if_modified(|report| {
            phase = change(report).unwrap_or_else(|| report.phase.clone());
            let has_changed = report.phase != phase;
            report.phase = phase.clone();
            has_changed
        });
        phase
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.report.send_if_modified(|report| {
            *report.counter(self.is_work) -= 1;
            !report.is_busy() || report.phase != Phase::Open
        });
    }
}

/// What a writer's supervisor does with its [`Activity`]. The `dormouse` crate does not export it.
pub trait ActivityExt {
    /// An open writer with nothing to do.
    fn new(target: BranchRef) -> Self;

    /// The latest report, which changes when the phase or the [`WriterState`] does, and when the writer becomes busy or idle.
    fn reports(&self) -> watch::Receiver<Report>;

    /// Begins a stop, and says whether the writer is now stopping.
    fn drain(&self, drain: Drain) -> bool;

    /// Cancels a stop if it still can, and says whether the writer is open.
    fn resume(&self) -> bool;

    /// Says what the controller that goes by `number` means to do, or with none that it has withdrawn, which ends a
    /// freeze. False if another controller is at work here, or the writer is stopping.
    fn intend(&self, number: u64, intent: Option<Intent>) -> bool;
}

impl ActivityExt for Activity {
    fn new(target: BranchRef) -> Self {
        Self { target, report: watch::Sender::new(Report::new(Phase::Open, 0, 0, 0, Arc::default())) }
    }

    fn reports(&self) -> watch::Receiver<Report> {
        self.report.subscribe()
    }

    fn drain(&self, drain: Drain) -> bool {
        let phase = self.change_phase(|report| match (&report.phase, drain) {
            (Phase::Open, Drain::IfIdle(uses)) if !report.is_busy() && report.uses == uses => {
                Some(Phase::Closing)
            }
            (Phase::Open | Phase::Frozen, Drain::Gently) => Some(Phase::Draining { forced: false }),
            (Phase::Open | Phase::Frozen | Phase::Draining { .. }, Drain::Force) => {
                Some(Phase::Draining { forced: true })
            }
            _ => None,
        });
        !matches!(phase, Phase::Open | Phase::Frozen)
    }

    fn resume(&self) -> bool {
        let phase = self.change_phase(|report| match report.phase {
            Phase::Draining { forced: false } => Some(Phase::Open),
            _ => None,
        });
        phase == Phase::Open
    }

    fn intend(&self, number: u64, intent: Option<Intent>) -> bool {
        self.report.send_if_modified(|report| {
            let is_free = match &report.state.intent {
                Some((other, Intent::Cool)) if *other != number => intent.is_some(),
                Some((other, _)) => *other == number,
                None => intent.is_some(),
            };
            let is_serving = matches!(report.phase, Phase::Open | Phase::Frozen);
            if !is_free || report.state.handed_over || (intent.is_some() && !is_serving) {
                return false;
            }
            if report.phase == Phase::Frozen {
                report.phase = Phase::Open;
            }
            let state = Arc::make_mut(&mut report.state);
            state.intent = intent.map(|intent| (number, intent));
            state.blocker = None;
            true
        })
    }
}
