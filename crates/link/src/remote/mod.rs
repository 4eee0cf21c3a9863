//! A caller's handle on a writer in another process.

mod driver;
mod failure_detector;
mod shared;
mod state;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::sql::{Request, Response, SessionId, SqlEndpoint, TransactionState};
use dormouse_core::streams::{Pipe, StreamEndpoint};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_writer::{Activity, ActivityExt, Drain, Hold, Phase, Report, watch};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use self::driver::OVERDUE;
use self::shared::Shared;
pub use self::state::Ending;
use self::state::{Answer, State};
use crate::dialer::{Connected, Dialer};
use crate::frames;
use crate::handshake::Role;
use crate::messages::{Call, Command, ControlRequest, Status, writer_stopped};

/// How long a writer that is killed has to say that it has ended.
const KILL_TIME: Duration = Duration::from_secs(1);

/// One writer, in another process. It reconnects by itself, until the writer ends or this is dropped.
pub struct Remote {
    shared: Arc<Shared>,
    driver: AbortHandle,
}

impl Remote {
    pub(crate) fn spawn(
        dialer: Dialer,
        target: BranchRef,
        endpoint: String,
        role: Role,
        connected: Connected,
    ) -> Arc<Self> {
        let claims = Activity::new(target.clone());
        let Connected { inbox, write_half, status } = connected;
        let mut state = State::new(claims.reports(), &status);
        let (outbox, flusher) = frames::Outbox::new(write_half);
        state.connected(outbox, status);
        let state = Mutex::new(state);
        let shared =
            Arc::new(Shared { dialer, target, endpoint, role, claims, state, wake_driver: Notify::new() });
        let driver = tokio::spawn(driver::run(shared.clone(), inbox, Box::pin(flusher))).abort_handle();
        Arc::new(Self { shared, driver })
    }

    /// Its branch.
    pub fn target(&self) -> &BranchRef {
        &self.shared.target
    }

    /// Where it serves.
    pub fn endpoint(&self) -> &str {
        &self.shared.endpoint
    }

    /// What it last said, with the time since then taken off its lease.
    pub fn status(&self) -> Status {
        self.shared.state.lock().status()
    }

    /// Asks for a fresh [`status`](Self::status), and waits for it, or for the writer's end.
    pub async fn refresh(&self) {
        let _ = self.ping(Call::Refresh).await;
    }

    /// Its reports. While it cannot be heard it shows as busy, and a stop shows from when it is asked for.
    pub fn reports(&self) -> watch::Receiver<Report> {
        self.shared.state.lock().reports()
    }

    /// How it came to its last report, once it has.
    pub fn ending(&self) -> Option<Ending> {
        self.shared.state.lock().ending()
    }

    /// Waits for its last report.
    pub async fn ended(&self) {
        let _ = self.reports().wait_for(|report| matches!(report.phase, Phase::Ended(_))).await;
    }

    /// Keeps it awake, unless it is known to be frozen or to have begun to stop.
    pub fn hold(&self) -> Option<Hold> {
        let state = self.shared.state.lock();
        if state.is_open() { self.shared.claims.hold() } else { None }
    }

    /// Asks it to stop. Its reports say what came of that.
    pub fn drain(&self, drain: Drain) {
        let mut state = self.shared.state.lock();
        match drain {
            Drain::IfIdle(uses) => state.stop_if_idle(uses),
            Drain::Gently => state.command(Command::Drain { forced: false }),
            Drain::Force => state.command(Command::Drain { forced: true }),
        }
    }

    /// Asks it to cancel its stop. Its reports say what came of that.
    pub fn resume(&self) {
        self.shared.state.lock().command(Command::Resume);
    }

    /// Ends it with no drain. The last report comes within a second, whether or not the writer answers.
    pub fn kill(&self, cause: Error) {
        self.shared.state.lock().kill(cause, Instant::now() + KILL_TIME);
        self.shared.wake_driver.notify_one();
    }

    /// Lets go of it, and leaves it running. Open transactions get until its `drain_deadline`.
    pub fn leave(&self) {
        self.shared.state.lock().leave();
        self.shared.claims.drain(Drain::Force);
        self.shared.wake_driver.notify_one();
    }

    /// Sends it a control request. Its reports then show what came of that.
    pub async fn perform(&self, request: ControlRequest) -> Result<()> {
        self.ping(Call::Ping).await?;
        let (_, answer) = self.ask(|id| Call::Control(id, request)).ok_or_else(|| self.stopped())?;
        match answer.await {
            Ok(Answer::Done(result)) => result,
            _ => Err(self.stopped()),
        }
    }

    /// Withdraws the intent that goes by this number.
    pub fn withdraw(&self, number: u64) {
        self.shared.state.lock().send(&Call::Withdraw(number));
    }

    /// Its engine's [busy time](dormouse_writer::RunningEngine::busy_time), if it answers.
    pub async fn busy_time(&self) -> Option<Duration> {
        let (_, answer) = self.ask(Call::BusyTime)?;
        match answer.await {
            Ok(Answer::BusyTime(time)) => time,
            _ => None,
        }
    }

    /// Counts this process's holds on it, also after it has ended.
    pub fn claims(&self) -> watch::Receiver<Report> {
        self.shared.claims.reports()
    }

    /// Gives a message to its [engine](dormouse_writer::RunningEngine::call).
    pub async fn call(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        let _work = self.shared.claims.work()?;
        match self.send_once(|id| Call::Ask(id, message.clone().into())).await? {
            Answer::Answered(answer) => answer,
            _ => Err(self.stopped()),
        }
    }

    /// For a call that is not safe to repeat.
    async fn send_once(&self, call: impl Fn(u64) -> Call) -> Result<Answer> {
        let (id, answer) = loop {
            let outbox = self.shared.state.lock().outbox();
            if let Some(outbox) = outbox {
                outbox.room().await;
            }
            // Once sent, a request may run at any time, and so can go to no other writer. A writer that is
            // dead or frozen is therefore found out with a call that does nothing.
            self.ping(Call::Ping).await?;
            if let Some(asked) = self.ask(&call) {
                break asked;
            }
        };
        let _unanswered = CancelOnDrop { shared: &self.shared, id };
        answer.await.map_err(|_| {
            let message = format!(
                "the writer of {} was lost in the middle of the request; look before you repeat it",
                self.target()
            );
            Error::new(ErrorCode::OutcomeUnknown, message)
        })
    }

    /// Waits until the writer answers a call that is safe to repeat. It fails if the writer ends first.
    async fn ping(&self, call: fn(u64) -> Call) -> Result<()> {
        let mut reports = self.reports();
        while self.ending().is_none() {
            reports.mark_unchanged();
            let Some((_, mut answer)) = self.ask(call) else {
                if self.ending().is_none() {
                    let _ = reports.changed().await;
                }
                continue;
            };
            let answer = match timeout(OVERDUE, &mut answer).await {
                Ok(answer) => answer,
                Err(_) => {
                    self.shared.state.lock().mark_overdue();
                    self.shared.wake_driver.notify_one();
                    answer.await
                }
            };
            if let Ok(Answer::Done(_)) = answer {
                return Ok(());
            }
        }
        Err(self.stopped())
    }

    /// None while there is no connection.
    fn ask(&self, call: impl FnOnce(u64) -> Call) -> Option<(u64, oneshot::Receiver<Answer>)> {
        let id = self.shared.state.lock().next_id();
        // A request may be large, so it is encoded with no lock.
        let frame = frames::encode(&call(id));
        self.shared.state.lock().ask(id, frame).map(|answer| (id, answer))
    }

    fn stopped(&self) -> Error {
        writer_stopped(self.target())
    }
}

#[async_trait]
impl SqlEndpoint for Remote {
    async fn run(&self, request: Request) -> Result<Response> {
        let session = request.session;
        let work = self.shared.claims.work()?;
        let Answer::Ran(response) = self.send_once(|id| Call::Run(id, request.clone())).await? else {
            return Err(self.stopped());
        };
        let response = response?;
        let is_open = response.state.transaction == TransactionState::Open;
        self.shared.state.lock().set_transaction(session, is_open.then_some(work));
        Ok(response)
    }

    fn close(&self, session: SessionId) {
        let mut state = self.shared.state.lock();
        state.set_transaction(session, None);
        state.send(&Call::Close(session));
    }
}

#[async_trait]
impl StreamEndpoint for Remote {
    async fn open(&self) -> Result<Box<dyn Pipe>> {
        // This finds out a writer that is dead or frozen.
        self.ping(Call::Ping).await?;
        self.shared.dialer.open_stream(self.target(), self.endpoint(), &self.status()).await
    }

    async fn ended(&self) {
        Remote::ended(self).await;
    }
}

/// Cancels a call that is dropped before its answer.
struct CancelOnDrop<'a> {
    shared: &'a Shared,
    id: u64,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.shared.state.lock().cancel(self.id);
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").field("target", self.target()).field("endpoint", &self.endpoint()).finish()
    }
}
