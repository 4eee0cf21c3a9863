//! A worker process, from its start to its writer's end.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::channel::{self, Assignment, Channel, Notice, Serving, VERSION};
use dormouse_link::{Listener, Secret, Server};
use dormouse_store as store;
use dormouse_wire::format_duration;
use dormouse_writer::{Drain, Exit, Progress, Ready, Writer, WriterOptions};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::child::channel_over;
use super::registry::Registry;
use crate::{BranchRef, Error, ErrorCode, Result};

/// How long a worker in a Pod waits for a launcher, which may have died since it made the Pod.
const VACANT_FOR: Duration = Duration::from_secs(60);

/// What a worker in a Pod is told by its environment.
pub(crate) struct Pod {
    pub holder: String,
    pub endpoint: String,
    pub profile: String,
}

impl Pod {
    /// None for a worker that is its launcher's child.
    pub fn of_this_process() -> Result<Option<Self>> {
        let Ok(holder) = std::env::var(channel::HOLDER_VARIABLE) else { return Ok(None) };
        let ip = std::env::var(channel::ADDRESS_VARIABLE).ok().and_then(|ip| ip.parse::<IpAddr>().ok());
        let (ip, profile) = ip.zip(std::env::var(channel::PROFILE_VARIABLE).ok()).ok_or_else(|| {
            Error::invalid(format!(
                "{} is for Pods that a controller makes; unset it",
                channel::HOLDER_VARIABLE
            ))
        })?;
        Ok(Some(Self { holder, endpoint: format!("http://{}", SocketAddr::new(ip, channel::PORT)), profile }))
    }
}

/// What a worker has before it knows its branch.
pub(crate) struct Setup {
    pub writers: WriterOptions,
    pub listener: Box<dyn Listener>,
    pub limits: Limits,
}

/// What it keeps itself, since its controller may have died.
pub(crate) struct Limits {
    pub idle_timeout: Duration,
    pub warm_deadline: Duration,
}

/// The life of a worker whose launcher is at the other end of its stdin.
pub(crate) async fn run_as_child(
    setup: impl Future<Output = Result<Setup>>,
    shutdown: impl Future<Output = ()>,
) -> Result<()> {
    let (mut channel, mut shutdown) = (launcher()?, pin!(shutdown));
    let Setup { mut writers, listener, limits } = match setup.await {
        Ok(setup) => setup,
        Err(error) => {
            channel.send(&Notice::Failed(error.clone())).await;
            return Err(error);
        }
    };
    let Some(assignment) = assigned(&mut writers, &mut channel, &mut shutdown).await else { return Ok(()) };
    let key = match &assignment.key {
        Some(key) => key,
        None => &writers.store.identity().await?.key,
    };
    let secret = Secret::new(key);
    let server = Server::spawn(listener, &mut writers, secret, false);
    write((writers, limits), (server, channel), assignment, shutdown).await
}

/// The life of one whose launcher calls it.
pub(crate) async fn run_in_pod(setup: Setup, shutdown: impl Future<Output = ()>) -> Result<()> {
    let (Setup { mut writers, listener, limits }, mut shutdown) = (setup, pin!(shutdown));
    let secret = Secret::new(&writers.store.identity().await?.key);
    let (server, enlisted) = Server::spawn_vacant(listener, &mut writers, secret);
    let enlisted = tokio::select! {
        enlisted = timeout(VACANT_FOR, enlisted) => enlisted.ok().flatten(),
        () = &mut shutdown => None,
    };
    let Some(mut channel) = enlisted else { return Ok(()) };
    let Some(assignment) = assigned(&mut writers, &mut channel, &mut shutdown).await else { return Ok(()) };
    write((writers, limits), (server, channel), assignment, shutdown).await
}

/// Waits to be made a writer. A spare or a candidate has nothing to outlive its controller for, so then there is none.
async fn assigned(
    writers: &mut WriterOptions,
    channel: &mut Channel,
    shutdown: impl Future<Output = ()>,
) -> Option<Assignment> {
    let assigned = async {
        channel.send(&Notice::Started { version: VERSION }).await;
        loop {
            let assignment: Assignment = channel.next().await?;
            let Some(profile) = &assignment.candidate_for else { return Some(assignment) };
            writers.is_successor = true;
            let warmed = rehearse(writers, &assignment.target, profile).await;
            channel.send(&warmed.map_or_else(Notice::Failed, |()| Notice::Warmed)).await;
        }
    };
    tokio::select! {
        assigned = assigned => assigned,
        () = shutdown => None,
    }
}

async fn write(
    (writers, Limits { idle_timeout, warm_deadline }): (WriterOptions, Limits),
    (server, mut channel): (Server, Channel),
    assignment: Assignment,
    shutdown: impl Future<Output = ()>,
) -> Result<()> {
    let (store, endpoint) = (writers.store.clone(), server.endpoint().to_owned());
    assignment.record().into_iter().for_each(|branch| store.remember(branch));
    let Assignment { target, registry, .. } = assignment;
    let progressed = Arc::new(Notify::new());
    let progress = Progress::new({
        let progressed = progressed.clone();
        move || progressed.notify_one()
    });
    let (writer, _) = Writer::spawn(writers, target.clone(), progress);
    let _listed =
        registry.and_then(Registry::at).and_then(|list| list.add(&target, store.holder(), &endpoint));

    channel.send(&Notice::Progress).await;
    let notice = match warm(&writer, &progressed, warm_deadline, &mut channel).await {
        Ok(ready) => Notice::Ready(Serving::new(endpoint, &ready)),
        Err(store::Error::Held(_)) => Notice::Held,
        Err(error) => Notice::Failed(error.into()),
    };
    channel.send(&notice).await;
    let stop = async {
        tokio::select! {
            () = shutdown => { writer.activity().drain(Drain::Force); }
            () = server.sleep_if_unsupervised(&writer, idle_timeout) => {}
        }
        std::future::pending().await
    };
    let exit = tokio::select! {
        exit = writer.ended() => exit,
        never = stop => never,
    };
    // After a handoff the record goes over the link, to whichever controller has the candidate.
    let has_handed_over = writer.activity().reports().borrow().standing.handed_over;
    match (exit, (!has_handed_over).then(|| store.recall(&target)).flatten()) {
        (Exit::Released, Some(branch)) => channel.send(&Notice::Rested(Box::new(branch))).await,
        // Otherwise its controller has the cause, and logs it.
        (Exit::Failed(cause), _)
            if matches!(notice, Notice::Ready(_)) && *server.supervisors().borrow() == 0 =>
        {
            tracing::warn!(%target, %cause, "a worker failed");
        }
        _ => {}
    }
    server.close().await;
    Ok(())
}

/// Makes sure that this worker could run the branch, and fetches what a wake would.
async fn rehearse(writers: &WriterOptions, target: &BranchRef, profile: &str) -> Result<()> {
    writers.profiles.get(profile)?;
    writers.rehearse(target).await
}

fn launcher() -> Result<Channel> {
    let stdin = std::io::stdin().as_fd().try_clone_to_owned().map(UnixStream::from);
    stdin.and_then(|socket| socket.peer_addr().map(|_| socket)).and_then(channel_over).map_err(|_| {
        Error::invalid(
            "a worker is started by a controller, not by hand; run `dormouse serve --launcher process`",
        )
    })
}

async fn warm(
    writer: &Writer,
    progressed: &Notify,
    deadline: Duration,
    channel: &mut Channel,
) -> store::Result<Ready> {
    loop {
        tokio::select! {
            biased;
            ready = writer.ready() => return ready,
            () = progressed.notified() => channel.send(&Notice::Progress).await,
            () = sleep(deadline) => {
                let (target, limit) = (writer.target(), format_duration(deadline));
                let message = format!("{target} did not warm in {limit}; check the store or raise warm_deadline");
                writer.kill(Error::new(ErrorCode::WarmTimeout, message));
            }
        }
    }
}
