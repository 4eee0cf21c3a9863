//! A worker's main loop, from its start to its writer's end.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode, Result, format_duration};
use dormouse_link::{Channel, Listener, Secret, Server};
use dormouse_store::StoreExt;
use dormouse_writer::{ActivityExt, Drain, Exit, Progress, Ready, Writer, WriterOptions, WriterOptionsExt};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::protocol::{Assignment, Notice, Order, Serving, VERSION};
#[cfg(unix)]
use crate::registry::Registry;

/// How long a worker waits to be claimed by its launcher, which may have died since it started the worker.
const CLAIM_TIME: Duration = Duration::from_secs(60);

/// What a worker has before it knows its branch.
pub struct Setup {
    /// What its writer is spawned with.
    pub writers: WriterOptions,
    /// Where controllers and gateways reach it.
    pub listener: Box<dyn Listener>,
    /// The time limits that it keeps.
    pub timeouts: Timeouts,
}

/// The limits that a worker keeps itself, since its controller may have died.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// How long its writer may be idle while no controller watches it.
    pub idle_timeout: Duration,
    /// How long its writer may warm with no progress.
    pub warm_deadline: Duration,
}

/// How a worker ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Its launcher left, or it was shut down, before it had a branch.
    Unassigned,
    /// Its writer ended while a controller watched it.
    Supervised(Exit),
    /// Its writer ended while no controller watched it.
    Unsupervised(Exit),
}

/// Runs a worker that was started with a `channel` to its launcher. A `setup` that fails is reported there.
///
/// When `shutdown` is ready, the writer drains and releases its lease. `while_unassigned` is dropped once it has a branch.
pub async fn run_as_child(
    mut channel: Channel,
    setup: impl Future<Output = Result<Setup>>,
    while_unassigned: impl Sized,
    shutdown: impl Future<Output = ()>,
) -> Result<Outcome> {
    let mut shutdown = pin!(shutdown);
    let Setup { mut writers, listener, timeouts } = match setup.await {
        Ok(setup) => setup,
        Err(error) => {
            channel.send(&Notice::Failed(error.clone())).await;
            return Err(error);
        }
    };
    let Some(assignment) = until_assigned(&mut writers, &mut channel, &mut shutdown).await else {
        return Ok(Outcome::Unassigned);
    };
    drop(while_unassigned);
    let key = match &assignment.key {
        Some(key) => key,
        None => &writers.store.cluster().identity().await?.key,
    };
    let secret = Secret::new(key);
    let server = Server::spawn(listener, &mut writers, secret, false);
    Ok(serve(writers, timeouts, server, channel, assignment, shutdown).await)
}

/// As [`run_as_child`], for a worker whose launcher calls it over the network.
pub async fn run_when_claimed(setup: Setup, shutdown: impl Future<Output = ()>) -> Result<Outcome> {
    let mut shutdown = pin!(shutdown);
    let Setup { mut writers, listener, timeouts } = setup;
    let secret = Secret::new(&writers.store.cluster().identity().await?.key);
    let (server, claimed) = Server::spawn_unclaimed(listener, &mut writers, secret);
    let claimed = tokio::select! {
        biased;
        () = &mut shutdown => None,
        claimed = timeout(CLAIM_TIME, claimed) => claimed.ok().flatten(),
    };
    let Some(mut channel) = claimed else { return Ok(Outcome::Unassigned) };
    let Some(assignment) = until_assigned(&mut writers, &mut channel, &mut shutdown).await else {
        return Ok(Outcome::Unassigned);
    };
    Ok(serve(writers, timeouts, server, channel, assignment, shutdown).await)
}

/// Waits to be made a writer. None once the launcher has gone: a spare or a candidate does not outlive it.
async fn until_assigned(
    writers: &mut WriterOptions,
    channel: &mut Channel,
    shutdown: impl Future<Output = ()>,
) -> Option<Assignment> {
    let assigned = async {
        channel.send(&Notice::Started { version: VERSION }).await;
        loop {
            let assignment: Assignment = channel.next().await?;
            let Some(profile) = &assignment.candidate_for else { return Some(assignment) };
            *writers = writers.for_successor();
            let notice = match warm_as_candidate(writers, &assignment.target, profile).await {
                Ok(()) => Notice::Warmed,
                Err(error) => Notice::Failed(error),
            };
            channel.send(&notice).await;
        }
    };
    tokio::select! {
        biased;
        () = shutdown => None,
        assigned = assigned => assigned,
    }
}

/// Makes sure that this worker could run the branch, and fetches what a wake would.
async fn warm_as_candidate(writers: &WriterOptions, target: &BranchRef, profile: &str) -> Result<()> {
    writers.profiles.get(profile)?;
    writers.warm_candidate(target).await
}

/// Runs the branch's writer until that ends.
async fn serve(
    writers: WriterOptions,
    timeouts: Timeouts,
    server: Server,
    mut channel: Channel,
    assignment: Assignment,
    shutdown: impl Future<Output = ()>,
) -> Outcome {
    let store = writers.store.clone();
    let profiles = writers.profiles.clone();
    let target = &assignment.target;
    if let Some(branch) = assignment.record() {
        store.records().cache(branch);
    }
    let progressed = Arc::new(Notify::new());
    let progress = Progress::new({
        let progressed = progressed.clone();
        move || progressed.notify_one()
    });
    let (writer, _) = Writer::spawn(writers, target.clone(), progress);
    #[cfg(unix)]
    let _registration = (assignment.registry.clone().and_then(Registry::at))
        .and_then(|registry| registry.add(target, store.leases().holder(), server.endpoint()));

    channel.send(&Notice::Progress).await;
    let warmed = until_warm(&writer, &progressed, timeouts.warm_deadline, &mut channel).await;
    // A spare learns its profile only now. Half of that is for its work, and the cache must fit beside it.
    if let Ok(profile) = profiles.get(&writer.activity().reports().borrow().state.profile) {
        store.timelines().limit_cache(profile.memory / 4);
    }
    let notice = match warmed {
        Ok(ready) => Notice::Ready(Serving {
            endpoint: server.endpoint().to_owned(),
            cache_warm: ready.cache_warm,
            engine_start: ready.process_start,
        }),
        Err(dormouse_store::Error::Held(_)) => Notice::Held,
        Err(error) => Notice::Failed(error.into()),
    };
    channel.send(&notice).await;

    let shutdown = async {
        tokio::select! {
            biased;
            () = shutdown => {}
            () = until_cancelled(&mut channel) => {}
        }
    };
    let exit = until_ended(&writer, &server, timeouts.idle_timeout, shutdown).await;
    let is_supervised = *server.supervisors().borrow() > 0;
    let has_handed_over = writer.activity().reports().borrow().state.handed_over;
    // After a handoff the record goes over the link instead, to whichever controller has the candidate.
    let record = if has_handed_over { None } else { store.records().take_cached(target) };
    match (&exit, record) {
        (Exit::Released, Some(branch)) => channel.send(&Notice::Released(Box::new(branch))).await,
        // In any other case a controller has the cause, and logs it.
        (Exit::Failed(cause), _) if matches!(notice, Notice::Ready(_)) && !is_supervised => {
            tracing::warn!(%target, %cause, "a worker failed");
        }
        _ => {}
    }
    server.close().await;
    if is_supervised { Outcome::Supervised(exit) } else { Outcome::Unsupervised(exit) }
}

/// Passes the writer's progress on to the launcher, and kills a writer that makes none for `deadline`.
async fn until_warm(
    writer: &Writer,
    progressed: &Notify,
    deadline: Duration,
    channel: &mut Channel,
) -> dormouse_store::Result<Ready> {
    loop {
        tokio::select! {
                    biased;
                    ready = writer.ready() => return ready,
                    () = progressed.notified() => channel.send(&Notice::Progress).await,
                    () = until_cancelled(channel) => {
         writer.activity().drain(Drain::Force);
        }
                    () = sleep(deadline) => {
                        let target = writer.target();
                        let limit = format_duration(deadline);
                        let message = format!("{target} did not warm in {limit}; check the store and any wake hook, or raise warm_deadline");
                        writer.kill(Error::new(ErrorCode::WarmTimeout, message));
                    }
                }
    }
}

/// Waits until the launcher wants the writer stopped. One that has gone wants nothing.
async fn until_cancelled(channel: &mut Channel) {
    if channel.next::<Order>().await.is_none() {
        std::future::pending().await
    }
}

/// Waits for the writer's end. It stops the writer at a shutdown, or once it is idle with no controller.
async fn until_ended(
    writer: &Writer,
    server: &Server,
    idle_timeout: Duration,
    shutdown: impl Future<Output = ()>,
) -> Exit {
    tokio::select! {
        biased;
        exit = writer.ended() => return exit,
        () = shutdown => {
            writer.activity().drain(Drain::Force);
        }
        () = server.sleep_if_unsupervised(writer, idle_timeout) => {}
    }
    writer.ended().await
}
