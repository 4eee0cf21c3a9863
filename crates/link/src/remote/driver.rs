//! The task behind a [`Remote`](crate::Remote). It listens, renews, reconnects, and finds out when the
//! writer has ended.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode};
use dormouse_store::StoreExt;
use dormouse_writer::{ActivityExt, Exit};
use futures::FutureExt;
use futures::future::{BoxFuture, Fuse, FusedFuture};
use tokio::time::{Instant, sleep, sleep_until};

use super::failure_detector;
use super::shared::Shared;
use super::state::Ending;
use crate::dialer::Connected;
use crate::frames::{self, Inbox, Outbox};
use crate::messages::{Call, Reply, Status};

/// An answer to a ping that takes longer than this is a reason to read the writer's record.
pub(super) const OVERDUE: Duration = Duration::from_millis(100);
/// A hold is kept this long after its last use, so that a busy client does not take it for each request.
const LINGER: Duration = Duration::from_millis(25);

/// Writes what is queued in an [`Outbox`].
type Flusher = BoxFuture<'static, io::Result<()>>;

pub(super) async fn run(shared: Arc<Shared>, inbox: Inbox, flusher: Flusher) {
    /// Nobody may be left waiting if the task is dropped.
    struct EndOnDrop<'a>(&'a Shared);
    impl Drop for EndOnDrop<'_> {
        fn drop(&mut self) {
            let cause = Error::new(ErrorCode::Stopped, format!("the link to {} was dropped", self.0.target));
            self.0.state.lock().end(Ending::LeftRunning, Exit::Failed(cause));
        }
    }
    let _guard = EndOnDrop(&shared);
    tokio::select! {
        biased;
        () = stay_connected(&shared, inbox, flusher) => {}
        () = follow_claims(&shared) => {}
    }
}

/// Holds the writer for as long as this process does. It never returns.
async fn follow_claims(shared: &Shared) {
    let mut claims = shared.claims.reports();
    let mut uses = 0;
    loop {
        let now = claims.borrow_and_update().clone();
        let in_use = now.is_busy() || now.uses != uses;
        if !now.is_busy() {
            uses = now.uses;
        }
        shared.state.lock().set_holding(in_use);
        if now.phase != dormouse_writer::Phase::Open {
            // The writer is being left, which waits for the last of these.
            shared.wake_driver.notify_one();
        }
        if in_use && !now.is_busy() {
            sleep(LINGER).await;
        } else {
            let _ = claims.changed().await;
        }
    }
}

/// Returns once the state has ended.
async fn stay_connected(shared: &Shared, inbox: Inbox, flusher: Flusher) {
    let status = shared.state.lock().status();
    let heartbeat = status.lease_ttl / 4;
    let mut connection = Some((inbox, flusher));
    let mut redial = Fuse::terminated();
    let mut detector = Fuse::terminated();
    let mut next_heartbeat = Instant::now() + heartbeat;
    let mut heard_at = Instant::now();
    let mut timer = pin!(sleep_until(next_heartbeat));
    loop {
        let now = Instant::now();
        let silent_at = heard_at + heartbeat + OVERDUE;
        let mut wake_at = {
            let mut state = shared.state.lock();
            let deadline = state.end_if_due();
            if state.ending().is_some() {
                return;
            }
            if now >= next_heartbeat {
                // Nobody waits for the answer: any reply is a sign of life.
                state.send(&Call::Refresh(0));
                next_heartbeat = now + heartbeat;
            }
            if detector.is_terminated() && (connection.is_none() || state.is_overdue() || now >= silent_at) {
                detector = failure_detector::until_lost(shared, &status).boxed().fuse();
            }
            deadline.map_or(next_heartbeat, |deadline| deadline.min(next_heartbeat))
        };
        if detector.is_terminated() {
            wake_at = wake_at.min(silent_at);
        }
        if timer.is_elapsed() || timer.deadline() != wake_at {
            timer.as_mut().reset(wake_at);
        }
        tokio::select! {
            biased;
            reply = listen(&mut connection) => match reply {
                Ok(reply) => {
                    heard_at = Instant::now();
                    detector = Fuse::terminated();
                    receive(shared, reply);
                }
                Err(cause) => {
                    tracing::debug!(target = %shared.target, %cause, "the link to a writer broke");
                    connection = None;
                    redial = reconnect(shared, &status).boxed().fuse();
                    shared.state.lock().disconnected();
                }
            },
            Connected { inbox, write_half, status } = &mut redial => {
                let (outbox, flusher) = Outbox::new(write_half);
                connection = Some((inbox, flusher.boxed()));
                heard_at = Instant::now();
                detector = Fuse::terminated();
                shared.state.lock().connected(outbox, status);
            }
            (ending, exit) = &mut detector => shared.state.lock().end(ending, exit),
            () = shared.wake_driver.notified() => {}
            () = &mut timer => {}
        }
    }
}

fn receive(shared: &Shared, reply: Reply) {
    let store = &shared.dialer.store;
    match &reply {
        Reply::Released(record) => {
            if let Ok(branch) = frames::decode(record) {
                store.records().cache(branch);
            }
        }
        Reply::Metrics(readings) => store.env().metrics().add(readings),
        _ => {}
    }
    shared.state.lock().receive(reply);
}

/// Sends what is queued, until the next reply comes.
async fn listen(connection: &mut Option<(Inbox, Flusher)>) -> io::Result<Reply> {
    let Some((inbox, flusher)) = connection else { return std::future::pending().await };
    tokio::select! {
        biased;
        // What the writer said before a write failed is still there to read, and may be its last report.
        _ = &mut *flusher => {}
        reply = inbox.next() => return reply,
    }
    *flusher = std::future::pending().boxed();
    inbox.next().await
}

/// Dials with backoff until the same writer answers. If it never will, the failure detector finds that out.
async fn reconnect(shared: &Shared, same: &Status) -> Connected {
    let Shared { dialer, target, endpoint, role, .. } = shared;
    let mut attempt = 0_u32;
    loop {
        if let Ok(connection) = dialer.dial_writer(target, endpoint, *role, &AtomicBool::new(false)).await
            && (connection.status.timeline, connection.status.epoch) == (same.timeline, same.epoch)
        {
            return connection;
        }
        dialer.store.env().back_off(attempt).await;
        attempt = attempt.saturating_add(1);
    }
}
