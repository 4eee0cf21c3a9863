//! What a caller knows of a writer, and what it has asked of it. Nothing here waits.

use std::collections::BTreeMap;

use dormouse_core::sql::{Response, SessionId};
use dormouse_core::{Error, Result};
use dormouse_writer::{Exit, Hold, Phase, Report, watch};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::frames::Outbox;
use crate::messages::{Call, Command, Reply, Status};

/// How a [`Remote`](crate::Remote) came to its last report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The writer said that it had ended.
    Reported,
    /// It said nothing, and has lost its lease or did not obey a kill. Its process may still exist.
    Presumed,
    /// It runs on: it was [left](crate::Remote::leave), or it renews its lease but cannot be reached.
    LeftRunning,
}

/// A call whose sender is dropped may or may not have run.
pub(super) enum Answer {
    Done(Result<()>),
    Ran(Result<Response>),
    Answered(Result<Vec<u8>>),
    BusyTime(Option<std::time::Duration>),
    NotRun,
}

/// When to stop waiting for a writer that was killed or left, and how to end then.
#[derive(Clone)]
struct Deadline {
    at: Instant,
    ending: Ending,
    exit: Exit,
}

pub(super) struct State {
    claims: watch::Receiver<Report>,
    published: watch::Sender<Report>,
    last: Status,
    /// When `last` came.
    reported_at: Instant,
    /// None while there is no connection.
    outbox: Option<Outbox>,
    lost_connections: u64,
    last_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Answer>>,
    transactions: BTreeMap<SessionId, Hold>,
    holding: bool,
    /// The last command and its number, until the writer has obeyed it.
    command: Option<(u64, Command)>,
    /// A ping is overdue.
    is_overdue: bool,
    deadline: Option<Deadline>,
    ended: Option<(Ending, Exit)>,
}

impl State {
    pub fn new(claims: watch::Receiver<Report>, status: &Status) -> Self {
        Self {
            claims,
            published: watch::Sender::new(Report::new(Phase::Open, 0, 1, 0, status.writer_state.clone())),
            last: status.clone(),
            reported_at: Instant::now(),
            outbox: None,
            lost_connections: 0,
            last_id: 0,
            waiting: BTreeMap::new(),
            transactions: BTreeMap::new(),
            holding: false,
            command: None,
            is_overdue: false,
            deadline: None,
            ended: None,
        }
    }

    pub fn status(&self) -> Status {
        let lease_left = self.last.lease_left.map(|left| left.saturating_sub(self.reported_at.elapsed()));
        let mut status = self.last.clone();
        status.lease_left = lease_left;
        status
    }

    pub fn reports(&self) -> watch::Receiver<Report> {
        self.published.subscribe()
    }

    pub fn ending(&self) -> Option<Ending> {
        self.ended.as_ref().map(|(ending, _)| *ending)
    }

    pub fn is_open(&self) -> bool {
        self.published.borrow().phase == Phase::Open
    }

    pub fn outbox(&self) -> Option<Outbox> {
        self.outbox.clone()
    }

    pub fn connected(&mut self, outbox: Outbox, status: Status) {
        self.outbox = Some(outbox);
        if self.holding {
            self.send(&Call::Hold(true));
        }
        if let Some((number, command)) = self.command.clone() {
            self.send(&Call::Command(number, command));
        }
        self.receive(Reply::Status(Box::new(status)));
        // For those who wait for a connection.
        self.published.send_modify(|_| {});
    }

    /// The writer rolls back the transactions of a connection that is gone.
    pub fn disconnected(&mut self) {
        self.outbox = None;
        self.lost_connections += 1;
        self.waiting.clear();
        self.transactions.clear();
        if matches!(self.command, Some((_, Command::StopIfIdle { .. }))) {
            self.command = None;
        }
        self.publish();
    }

    pub fn receive(&mut self, reply: Reply) {
        self.is_overdue = false;
        let (id, answer) = match reply {
            Reply::Done(id, result) => (id, Answer::Done(result)),
            Reply::Ran(id, result) => (id, Answer::Ran(result)),
            Reply::Answered(id, result) => (id, Answer::Answered(result.map(|answer| answer.into_vec()))),
            Reply::BusyTime(id, time) => (id, Answer::BusyTime(time)),
            Reply::Warming | Reply::Refused(_) | Reply::Released(_) | Reply::Metrics(_) => return,
            Reply::Status(mut status) => {
                if self.command.as_ref().is_some_and(|(number, _)| *number <= status.last_command) {
                    self.command = None;
                }
                if status.writer_state == self.last.writer_state {
                    // So that those who watch it can compare pointers.
                    status.writer_state = self.last.writer_state.clone();
                }
                self.last = *status;
                self.reported_at = Instant::now();
                let Phase::Ended(exit) = self.last.phase() else { return self.publish() };
                let unanswered = std::mem::take(&mut self.waiting);
                self.end(Ending::Reported, exit);
                for waiter in unanswered.into_values() {
                    let _ = waiter.send(Answer::NotRun);
                }
                return;
            }
        };
        if let Some(waiter) = self.waiting.remove(&id) {
            let _ = waiter.send(answer);
        }
    }

    pub fn end(&mut self, ending: Ending, exit: Exit) {
        self.ended.get_or_insert((ending, exit));
        self.disconnected();
    }

    pub fn send(&self, call: &Call) {
        if let Some(outbox) = &self.outbox {
            outbox.send(call);
        }
    }

    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn ask(&mut self, id: u64, frame: Vec<u8>) -> Option<oneshot::Receiver<Answer>> {
        self.outbox.as_ref()?.send_encoded(frame);
        let (waiter, answer) = oneshot::channel();
        self.waiting.insert(id, waiter);
        Some(answer)
    }

    pub fn cancel(&mut self, id: u64) {
        if self.waiting.remove(&id).is_some() {
            self.send(&Call::Cancel(id));
        }
    }

    pub fn set_transaction(&mut self, session: SessionId, work: Option<Hold>) {
        match work {
            Some(work) => self.transactions.insert(session, work),
            None => self.transactions.remove(&session),
        };
    }

    pub fn set_holding(&mut self, holding: bool) {
        if self.holding != holding {
            self.holding = holding;
            self.send(&Call::Hold(holding));
        }
        self.publish();
    }

    pub fn mark_overdue(&mut self) {
        self.is_overdue = true;
    }

    pub fn is_overdue(&self) -> bool {
        self.is_overdue
    }

    /// If it has been used since it showed `uses`, a later report says so.
    pub fn stop_if_idle(&mut self, uses: u64) {
        self.publish();
        if *self.published.borrow() == Report::new(Phase::Open, 0, 0, uses, self.last.writer_state.clone()) {
            self.command(Command::StopIfIdle { uses: self.last.uses });
        }
    }

    pub fn command(&mut self, command: Command) {
        let is_final =
            |command: &Command| matches!(command, Command::Kill(_) | Command::Drain { forced: true });
        if self.command.as_ref().is_some_and(|(_, last)| is_final(last))
            && !matches!(command, Command::Kill(_))
        {
            return;
        }
        let number = self.next_id();
        self.send(&Call::Command(number, command.clone()));
        self.command = Some((number, command));
        self.publish();
    }

    pub fn kill(&mut self, cause: Error, deadline: Instant) {
        self.deadline =
            Some(Deadline { at: deadline, ending: Ending::Presumed, exit: Exit::Failed(cause.clone()) });
        self.command(Command::Kill(cause));
    }

    pub fn leave(&mut self) {
        let deadline = Instant::now() + self.last.drain_deadline;
        self.deadline.get_or_insert(Deadline {
            at: deadline,
            ending: Ending::LeftRunning,
            exit: Exit::Released,
        });
        self.publish();
    }

    /// Ends it if it was killed or left and that is due. Otherwise gives the time when it will be.
    pub fn end_if_due(&mut self) -> Option<Instant> {
        let Deadline { at: deadline, ending, exit } = self.deadline.clone()?;
        let is_done =
            ending == Ending::LeftRunning && self.claims.borrow().work == 0 && self.command.is_none();
        if is_done || Instant::now() >= deadline {
            self.end(ending, exit);
        }
        Some(deadline)
    }

    fn publish(&mut self) {
        let phase = match (&self.ended, self.last.phase(), self.command.as_ref().map(|(_, command)| command))
        {
            (Some((_, exit)), ..) => Phase::Ended(exit.clone()),
            (_, Phase::Closing, _) | (.., Some(Command::Kill(_))) => Phase::Closing,
            _ if self.deadline.is_some() => Phase::Draining { forced: true },
            (_, Phase::Draining { forced: true }, _) | (.., Some(Command::Drain { forced: true })) => {
                Phase::Draining { forced: true }
            }
            (.., Some(_)) => Phase::Draining { forced: false },
            (_, phase, None) => phase,
        };
        let claims = self.claims.borrow().clone();
        // Unknown is not idle. A lost connection counts as a use, so that the idle clock starts again.
        let elsewhere = usize::from(self.last.busy || self.holding || self.outbox.is_none());
        let uses = claims.uses + self.last.uses + self.lost_connections;
        let report =
            Report::new(phase, claims.holds, claims.work + elsewhere, uses, self.last.writer_state.clone());
        self.published.send_if_modified(|published| {
            let is_news = published.phase != report.phase
                || published.state != report.state
                || (*published != report && !(published.is_busy() && report.is_busy()));
            *published = report;
            is_news
        });
    }
}
