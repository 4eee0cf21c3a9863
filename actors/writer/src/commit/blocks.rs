//! An engine's handle on its branch's blocks.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use dormouse_core::budget::{Account, Reservation};
use dormouse_core::{BranchRef, Env, Error, ErrorCode, Lsn, Result, Timestamp};
use dormouse_store::{Changes, Commit, LONG_LOG_BYTES, Point, Publication, Snapshot, Timeline};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::activity::Activity;
use crate::errors::{lease_ran_out, stopped};
use crate::lease::LeaseStatus;
use crate::watch;

/// New transactions wait while the commits that are in no layer take this much memory.
const MAX_UNFLUSHED_BYTES: usize = 64 << 20;
/// Encoding an entry and building a layer take about twice as much as their commits, and no more than this.
const MAX_ENCODING_BYTES: u64 = 48 << 20;

/// A branch's blocks, behind the fence. Clones are cheap.
///
/// A commit has two steps. [`stage`](Self::stage) makes it in memory, where later snapshots see it, and
/// [`durable`](Self::durable) waits until the store has it. Commits that are staged while one append is in
/// flight share the next, so an engine should free its own write lock between the steps. It must not
/// let a client learn anything from a snapshot before [`confirm`](Self::confirm) has returned for it.
#[derive(Clone)]
pub struct Blocks(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub target: BranchRef,
    pub env: Env,
    lease: watch::Receiver<LeaseStatus>,
    pub activity: Activity,
    /// The branch's part of the memory budget.
    pub memory: Account,
    pub state: Mutex<State>,
    /// Told of every change to `state` but a staged commit.
    pub changed: Notify,
    pub staged: Notify,
    pub flushed: Notify,
    /// Told when the writer must end.
    failed: Notify,
}

pub(crate) struct State {
    pub timeline: Timeline,
    /// What the commits that are in no layer take.
    memory: Reservation,
    /// A large commit that the record may not have yet. It comes before all of `queue`.
    pub unpublished: Option<Point>,
    /// Staged, and in no log entry yet.
    pub queue: VecDeque<Commit>,
    /// When each commit that is not durable yet was staged.
    pub staged_at: VecDeque<Instant>,
    /// The last commit that is in the store, or may yet be.
    pub sent: Lsn,
    /// Why the append in flight has not landed, if a try has failed.
    pub append_error: Option<Error>,
    /// Why the last flush failed, if it did.
    pub flush_error: Option<Error>,
    /// Someone waits for the layers to reach this.
    pub flush_wanted: Lsn,
    /// No commit may be staged.
    pub closed: bool,
    /// Why the engine gave up.
    crashed: Option<Error>,
    /// Nothing more is acknowledged or sent.
    pub fenced: Option<Error>,
}

impl State {
    /// Brings the budget up to date, after a commit or a flush.
    pub fn count_memory(&mut self) {
        let commits = self.timeline.unflushed_bytes() as u64;
        self.memory.resize(commits + (2 * commits).min(MAX_ENCODING_BYTES));
    }
}

impl Blocks {
    pub(crate) fn new(
        target: BranchRef,
        env: Env,
        timeline: Timeline,
        lease: watch::Receiver<LeaseStatus>,
        activity: Activity,
        memory: Account,
    ) -> Self {
        let mut state = State {
            sent: timeline.head().lsn,
            timeline,
            memory: memory.reservation(),
            unpublished: None,
            queue: VecDeque::new(),
            staged_at: VecDeque::new(),
            append_error: None,
            flush_error: None,
            flush_wanted: Lsn::ZERO,
            closed: false,
            crashed: None,
            fenced: None,
        };
        state.count_memory();
        Self(Arc::new(Shared {
            target,
            env,
            lease,
            activity,
            memory,
            state: Mutex::new(state),
            changed: Notify::new(),
            staged: Notify::new(),
            flushed: Notify::new(),
            failed: Notify::new(),
        }))
    }

    /// The blocks as of the last staged commit. Fails once another writer may have taken over.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let snapshot = self.0.state.lock().timeline.snapshot();
        // Checked second: however long we were paused in between, it was current at some moment of this call.
        self.check().map(|()| snapshot)
    }

    /// The last commit that was staged.
    pub fn head(&self) -> Lsn {
        self.0.state.lock().timeline.head().lsn
    }

    /// The last commit that the store is known to have.
    pub fn durable_lsn(&self) -> Lsn {
        self.0.state.lock().timeline.durable().lsn
    }

    /// Fails once another writer may have taken over. From then on it always fails.
    pub fn check(&self) -> Result<()> {
        self.renewal_error().map(drop)
    }

    /// Fails as [`check`](Self::check) does, or else says why the last renewal of the lease failed, if it did.
    fn renewal_error(&self) -> Result<Option<Error>> {
        let status = self.0.lease.borrow().clone();
        let lost = match status {
            LeaseStatus::Held { valid_until, last_error, .. } if self.0.env.monotonic() < valid_until => {
                return self.0.state.lock().fenced.clone().map_or(Ok(last_error), Err);
            }
            LeaseStatus::Held { last_error, .. } => lease_ran_out(&self.0.target, last_error),
            LeaseStatus::Lost(error) => error,
            LeaseStatus::Wanted | LeaseStatus::Released => stopped(&self.0.target),
        };
        Err(self.fence(lost))
    }

    /// Waits until a transaction may begin to write, which bounds the memory that commits take.
    ///
    /// It fails as [`stage`](Self::stage) would, so an engine can refuse a write before it does the work.
    pub async fn writable(&self) -> Result<()> {
        self.until(|| {
            let state = match self.accepting() {
                Ok(state) => state,
                Err(error) => return Some(Err(error)),
            };
            let unflushed = state.timeline.unflushed_bytes();
            // A short log is not flushed, so it must not be waited for. A long one leaves the engine half of its memory.
            let is_short = unflushed < LONG_LOG_BYTES;
            let memory = &self.0.memory;
            if is_short || (unflushed < MAX_UNFLUSHED_BYTES && memory.has_room(memory.limit() / 2)) {
                return Some(Ok(()));
            }
            // Only a flush makes room, so there is no point in waiting while flushes fail.
            state.flush_error.clone().map(|error| Err(self.refusal(error)))
        })
        .await
    }

    pub(super) fn accepting(&self) -> Result<parking_lot::MutexGuard<'_, State>> {
        let renewal_error = self.renewal_error()?;
        let state = self.0.state.lock();
        match (&state.fenced, renewal_error.or_else(|| state.append_error.clone())) {
            (Some(error), _) => Err(error.clone()),
            _ if state.closed => Err(stopped(&self.0.target)),
            (None, Some(cause)) => Err(self.refusal(cause)),
            (None, None) => Ok(state),
        }
    }

    fn refusal(&self, cause: Error) -> Error {
        cause.context(format_args!("{} takes no writes for now", self.0.target))
    }

    /// Commits `changes` in memory, and queues them for the log. This does not wait, and acknowledges nothing.
    ///
    /// After an error, nothing was changed. The engine orders its own transactions: no conflict is detected. For more than
    /// a few megabytes, use [`begin_large`](Self::begin_large).
    pub fn stage(&self, changes: Changes) -> Result<Lsn> {
        changes.check_size()?;
        let mut state = self.accepting()?;
        let commit = state.timeline.apply(changes);
        let lsn = commit.point.lsn;
        state.count_memory();
        state.queue.push_back(commit);
        state.staged_at.push_back(Instant::now());
        drop(state);
        self.0.staged.notify_one();
        Ok(lsn)
    }

    /// Waits until the store has the commit at `lsn`, and all before it. Then it may be acknowledged.
    ///
    /// [`ErrorCode::OutcomeUnknown`] means that it may or may not be durable. Any other error means that
    /// it never will be. Dropping the future does not stop the commit.
    pub async fn durable(&self, lsn: Lsn) -> Result<()> {
        self.confirm(lsn).await.map_err(|cause| {
            if lsn > self.0.state.lock().sent {
                return cause;
            }
            let message =
                format!("the commit may or may not be durable, so look before you repeat it: {cause}");
            Error::new(ErrorCode::OutcomeUnknown, message).with_source(cause)
        })
    }

    /// Waits until what a snapshot at `lsn` shows can no longer be lost. Then it may be told to a client.
    pub async fn confirm(&self, lsn: Lsn) -> Result<()> {
        self.until(|| {
            let state = self.0.state.lock();
            if lsn <= state.timeline.durable().lsn { Some(Ok(())) } else { state.fenced.clone().map(Err) }
        })
        .await
    }

    /// Waits to be [`writable`](Self::writable), then [stages](Self::stage) `changes`, then waits until
    /// they are [`durable`](Self::durable).
    pub async fn commit(&self, changes: Changes) -> Result<Lsn> {
        self.writable().await?;
        let lsn = self.stage(changes)?;
        self.durable(lsn).await.map(|()| lsn)
    }

    /// Waits until this writer has been fenced or has stopped, and says why.
    pub async fn fenced(&self) -> Error {
        until(&self.0.failed, || self.0.state.lock().fenced.clone()).await
    }

    /// Says how large the database is, as its engine counts that, for listings.
    pub fn set_size(&self, bytes: u64) {
        self.0.state.lock().timeline.size_bytes = Some(bytes);
    }

    /// When the engine last began a piece of work, under this writer or an earlier one.
    pub(crate) fn last_used(&self) -> Option<Timestamp> {
        let own = self.0.activity.last_work().map(|began| self.0.env.now().minus(began.elapsed()));
        own.or(self.0.state.lock().timeline.last_used)
    }

    /// What the branch's record should say now.
    pub(crate) fn publication(&self) -> Publication {
        let last_used = self.last_used();
        let timeline = &mut self.0.state.lock().timeline;
        timeline.last_used = last_used;
        timeline.publication()
    }

    /// Says that the engine cannot go on. What it has staged is still committed, and then the writer ends.
    pub fn crash(&self, cause: impl fmt::Display) {
        let error = Error::new(
            ErrorCode::Crashed,
            format!("the engine of {} crashed: {cause}; try again", self.0.target),
        );
        self.0.state.lock().crashed.get_or_insert(error);
        self.0.activity.close();
    }

    pub(crate) fn crash_cause(&self) -> Option<Error> {
        self.0.state.lock().crashed.clone()
    }

    /// Fails all that is not durable, for good. Returns the first cause that was given.
    pub(crate) fn fence(&self, cause: Error) -> Error {
        let mut state = self.0.state.lock();
        let cause = state.fenced.get_or_insert(cause).clone();
        state.queue.clear();
        drop(state);
        self.0.activity.close();
        self.0.changed.notify_waiters();
        self.0.failed.notify_waiters();
        cause
    }

    /// Refuses further commits. Those that are staged go on to the log.
    pub(crate) fn close(&self) {
        self.0.state.lock().closed = true;
        self.0.staged.notify_one();
        self.0.changed.notify_waiters();
    }

    pub(crate) async fn until<T>(&self, ready: impl Fn() -> Option<T>) -> T {
        until(&self.0.changed, ready).await
    }
}

async fn until<T>(changed: &Notify, ready: impl Fn() -> Option<T>) -> T {
    loop {
        // Made first, so that a change between the look and the wait is not missed.
        let change = changed.notified();
        match ready() {
            Some(value) => return value,
            None => change.await,
        }
    }
}

impl fmt::Debug for Blocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blocks").field("target", &self.0.target).finish_non_exhaustive()
    }
}
