//! A writer's side of a connection that carries calls.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::sql::{Request, Response, SessionId, SqlEndpoint, TransactionState};
use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_store::StoreExt;
use dormouse_writer::{
    ActivityExt, Drain, Hold, Phase, Ready, UseWatcher, Writer, WriterOptions, WriterOptionsExt,
};
use futures::future::{AbortHandle, Abortable, BoxFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::shared::{CLOSE_TIME, Shared};
use crate::frames::{self, Inbox, Outbox, WriteHalf};
use crate::handshake::Hello;
use crate::messages::{Call, Command, ControlRequest, Reply, Status};

/// How often a caller is told that the writer still warms.
const WARMING_EVERY: Duration = Duration::from_secs(1);

pub(super) async fn serve(shared: &Shared, hello: &Hello, mut inbox: Inbox, write_half: WriteHalf) {
    let (outbox, flusher) = Outbox::new(write_half);
    let mut flusher = pin!(flusher);
    let talk = async {
        match until_ready(shared, &hello.target, &outbox, &mut inbox).await {
            Ok((writer, ready)) => {
                Connection::new(shared, writer, ready, outbox, hello.supervises).serve(&mut inbox).await
            }
            Err(refusal) => {
                outbox.send(&Reply::Refused(refusal));
                drop(outbox);
                Ok(())
            }
        }
    };
    let ended = tokio::select! {
        biased;
        ended = talk => ended,
        broken = &mut flusher => broken,
    };
    if ended.is_ok() {
        let _ = timeout(CLOSE_TIME, futures::future::join(flusher, inbox.read_to_end())).await;
    }
}

/// The branch's writer, once it is ready.
async fn until_ready(
    shared: &Shared,
    target: &BranchRef,
    outbox: &Outbox,
    inbox: &mut Inbox,
) -> Result<(Writer, Ready), Error> {
    let absent = || Error::new(ErrorCode::Stopped, format!("no writer of {target} runs there"));
    let writer = shared.writers.registry().find(target).ok_or_else(absent)?;
    let mut ready = pin!(writer.ready());
    loop {
        tokio::select! {
            biased;
            ready = &mut ready => return ready.map(|ready| (writer, ready)).map_err(|_| absent()),
            // A caller says nothing before the first status, so it has left.
            _ = inbox.next::<Call>() => return Err(absent()),
            () = async {
                outbox.send(&Reply::Warming);
                sleep(WARMING_EVERY).await;
            } => {}
        }
    }
}

/// An engine's panic fails its own request, and not the connection with all its holds and transactions.
async fn catch_panic<T>(request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    AssertUnwindSafe(request).catch_unwind().await.unwrap_or_else(|_| {
        let message = "the engine crashed in the middle of the request; look before you repeat it";
        Err(Error::new(ErrorCode::OutcomeUnknown, message))
    })
}

struct InFlight {
    session: Option<SessionId>,
    abort: AbortHandle,
}

struct Connection<'a> {
    shared: &'a Shared,
    writer: Writer,
    ready: Ready,
    sql: Option<Arc<dyn SqlEndpoint>>,
    outbox: Outbox,
    supervises: bool,
    last_command: u64,
    /// The number of its caller's last intent, which ends with it.
    intent: Option<u64>,
    wants_hold: bool,
    hold: Option<Hold>,
    /// The calls under way. They are polled here and not spawned, so that one which is cancelled can do nothing more.
    running: FuturesUnordered<Abortable<BoxFuture<'static, Reply>>>,
    /// Those of them that the caller can cancel, by id.
    requests: BTreeMap<u64, InFlight>,
    /// The sessions for which the engine may keep something.
    sessions: BTreeSet<SessionId>,
}

impl<'a> Connection<'a> {
    fn new(shared: &'a Shared, writer: Writer, ready: Ready, outbox: Outbox, supervises: bool) -> Self {
        shared.supervisors.send_modify(|count| *count += usize::from(supervises));
        Self {
            shared,
            writer,
            sql: ready.engine.clone().sql(),
            ready,
            outbox,
            supervises,
            last_command: 0,
            intent: None,
            wants_hold: false,
            hold: None,
            running: FuturesUnordered::new(),
            requests: BTreeMap::new(),
            sessions: BTreeSet::new(),
        }
    }

    /// Ends well once the caller has been told that the writer has ended.
    async fn serve(mut self, inbox: &mut Inbox) -> io::Result<()> {
        let ttl = self.shared.writers.timing.lease_ttl();
        let reports = self.writer.activity().reports();
        let mut lapse = pin!(sleep(ttl));
        let mut uses = UseWatcher::new(reports.clone());
        // A caller asks for a status at each heartbeat anyway.
        let max_linger = self.shared.writers.timing.heartbeat_interval();
        uses.look(|_| max_linger);
        self.report();
        while !matches!(reports.borrow().phase, Phase::Ended(_)) {
            tokio::select! {
                biased;
                Some(reply) = self.running.next() => {
                    if let Ok(reply) = reply {
                        self.reply(reply);
                    }
                }
                () = uses.changed() => {
                    if uses.look(|_| max_linger) {
                        self.report();
                    }
                }
                call = inbox.next() => {
                    lapse.as_mut().reset(Instant::now() + ttl);
                    self.handle(call?);
                }
                () = &mut lapse => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
        let answers = async {
            while let Some(reply) = self.running.next().await {
                if let Ok(reply) = reply {
                    self.reply(reply);
                }
            }
        };
        timeout(CLOSE_TIME, answers).await?;
        let state = reports.borrow().state.clone();
        if state.handed_over
            && state.intent.as_ref().map(|(number, _)| *number) == self.intent
            && let Some(record) = self.shared.writers.store.records().take_cached(self.writer.target())
        {
            self.outbox.send(&Reply::Released(frames::encode(&record).split_off(4).into()));
        }
        self.send_metrics();
        self.outbox.send(&Reply::Status(Box::new(self.status())));
        Ok(())
    }

    fn send_metrics(&self) {
        if self.shared.is_worker && self.supervises {
            self.outbox.send(&Reply::Metrics(self.shared.writers.store.env().metrics().take()));
        }
    }

    fn handle(&mut self, call: Call) {
        match call {
            Call::Ping(id) => self.outbox.send(&Reply::Done(id, Ok(()))),
            Call::Refresh(id) => {
                self.send_metrics();
                self.report();
                self.outbox.send(&Reply::Done(id, Ok(())));
            }
            Call::Hold(wanted) => {
                self.wants_hold = wanted;
                self.keep_hold();
            }
            Call::Run(id, request) => self.run(id, request),
            Call::Ask(id, message) => {
                let engine = self.ready.engine.clone();
                let outbox = self.outbox.clone();
                let abort = self.start(async move {
                    outbox.room().await;
                    Reply::Answered(id, catch_panic(engine.call(message.into_vec())).await.map(Into::into))
                });
                self.requests.insert(id, InFlight { session: None, abort });
            }
            Call::Cancel(id) => {
                if let Some(request) = self.requests.remove(&id) {
                    request.abort.abort();
                }
            }
            Call::Close(session) => {
                self.sessions.remove(&session);
                if let Some(sql) = &self.sql {
                    sql.close(session);
                }
            }
            Call::Command(number, command) => {
                let activity = self.writer.activity();
                match command {
                    Command::StopIfIdle { uses } => _ = activity.drain(Drain::IfIdle(uses)),
                    Command::Drain { forced: false } => _ = activity.drain(Drain::Gently),
                    Command::Drain { forced: true } => _ = activity.drain(Drain::Force),
                    Command::Resume => _ = activity.resume(),
                    Command::Kill(cause) => self.writer.kill(cause),
                }
                self.last_command = number;
                self.report();
            }
            Call::Control(id, request) => {
                if let ControlRequest::Intend(number, _) = request {
                    self.intent = Some(number);
                }
                let writer = self.writer.clone();
                self.start(async move { Reply::Done(id, request.run(&writer).await) });
            }
            Call::Withdraw(number) => _ = self.writer.activity().intend(number, None),
            Call::BusyTime(id) => {
                let engine = self.ready.engine.clone();
                self.start(async move { Reply::BusyTime(id, engine.busy_time().await) });
            }
        }
    }

    fn run(&mut self, id: u64, request: Request) {
        let Some(sql) = self.sql.clone() else {
            let refusal = Error::new(ErrorCode::Unsupported, "this engine does not take SQL this way");
            return self.outbox.send(&Reply::Ran(id, Err(refusal)));
        };
        let session = request.session;
        let outbox = self.outbox.clone();
        self.sessions.insert(session);
        let abort = self.start(async move {
            // A caller that does not read its answers gets no more of them.
            outbox.room().await;
            Reply::Ran(id, catch_panic(sql.run(request)).await)
        });
        self.requests.insert(id, InFlight { session: Some(session), abort });
    }

    fn start(&mut self, work: impl Future<Output = Reply> + Send + 'static) -> AbortHandle {
        let (abort, registration) = AbortHandle::new_pair();
        self.running.push(Abortable::new(work.boxed(), registration));
        abort
    }

    fn reply(&mut self, reply: Reply) {
        if matches!(reply, Reply::Done(..)) {
            self.report();
        }
        if let Reply::Ran(id, _) | Reply::Answered(id, _) = &reply {
            let session = self.requests.remove(id).and_then(|request| request.session);
            match (&reply, session) {
                (Reply::Ran(_, Ok(Response { state, has_more: false, .. })), Some(session))
                    if state.transaction != TransactionState::Open && !state.pinned =>
                {
                    self.sessions.remove(&session);
                }
                // First, so that a caller which tries again knows not to try here.
                (Reply::Ran(_, Err(_)) | Reply::Answered(_, Err(_)), _) => self.report(),
                _ => {}
            }
        }
        self.outbox.send(&reply);
    }

    /// A hold that was refused during a drain is granted if that is cancelled.
    fn keep_hold(&mut self) {
        if self.wants_hold != self.hold.is_some() {
            self.hold = if self.wants_hold { self.writer.activity().hold() } else { None };
        }
    }

    fn report(&mut self) {
        self.keep_hold();
        let mut status = self.status();
        if let Phase::Ended(_) = status.phase {
            // The end is reported last, since it promises that no call without a reply ran.
            status.phase = Phase::Closing;
        }
        self.outbox.send(&Reply::Status(Box::new(status)));
    }

    fn status(&self) -> Status {
        let WriterOptions { store, timing, .. } = &self.shared.writers;
        let report = self.writer.activity().reports().borrow().clone();
        Status {
            holder: store.leases().holder().to_owned(),
            timeline: self.ready.timeline,
            epoch: self.ready.epoch,
            busy: report.is_busy(),
            holds: report.holds,
            work: report.work,
            supervised: *self.shared.supervisors.borrow() > 0,
            has_sql: self.sql.is_some(),
            head_lsn: self.ready.blocks.durable_lsn(),
            cache_warm_pct: self.ready.cache_warm_pct(),
            lease_left: self.ready.lease_left(store.env()),
            writer_state: report.state,
            phase: report.phase,
            uses: report.uses,
            last_command: self.last_command,
            lease_ttl: timing.lease_ttl(),
            drain_deadline: timing.drain_deadline(),
        }
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.running.clear();
        if let Some(number) = self.intent {
            self.writer.activity().intend(number, None);
        }
        if let Some(sql) = &self.sql {
            for session in &self.sessions {
                sql.close(*session);
            }
        }
        self.shared.supervisors.send_modify(|count| *count -= usize::from(self.supervises));
    }
}
