//! A worker process, from its start to its writer's end.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::{Listener, Secret, Server};
use dormouse_store as store;
use dormouse_wire::format_duration;
use dormouse_writer::{Drain, Exit, Progress, Ready, Writer, WriterOptions};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::channel::{Assignment, Channel, Notice, VERSION};
use super::registry::Registry;
use crate::{BranchRef, Error, ErrorCode, Result};

/// What a worker has before it knows its branch.
pub(crate) struct Setup {
    pub writers: WriterOptions,
    pub listener: Box<dyn Listener>,
    pub idle_timeout: Duration,
    pub warm_deadline: Duration,
}

pub(crate) async fn run(
    setup: impl Future<Output = Result<Setup>>,
    shutdown: impl Future<Output = ()>,
) -> Result<()> {
    let mut channel = launcher()?;
    let Setup { mut writers, listener, idle_timeout, warm_deadline } = match setup.await {
        Ok(setup) => setup,
        Err(error) => {
            channel.send(&Notice::Failed(error.clone())).await;
            return Err(error);
        }
    };
    channel.send(&Notice::Started { version: VERSION }).await;
    let mut shutdown = pin!(shutdown);
    let Assignment { target, record, key, registry, .. } = loop {
        let assigned = tokio::select! {
            assigned = channel.next::<Assignment>() => assigned,
            () = &mut shutdown => None,
        };
        // A spare or a candidate has nothing to outlive its controller for.
        let Some(assignment) = assigned else { return Ok(()) };
        let Some(profile) = &assignment.candidate_for else { break assignment };
        let warmed = rehearse(&writers, &assignment.target, profile).await;
        channel.send(&warmed.map_or_else(Notice::Failed, |()| Notice::Warmed)).await;
    };

    let (store, endpoint) = (writers.store.clone(), listener.endpoint().to_owned());
    if let Ok(branch) = serde_json::from_value(record) {
        store.remember(branch);
    }
    let server = Server::spawn(listener, &mut writers, Secret::new(&key), false);
    let progressed = Arc::new(Notify::new());
    let progress = Progress::new({
        let progressed = progressed.clone();
        move || progressed.notify_one()
    });
    let (writer, _) = Writer::spawn(writers, target.clone(), progress);
    let _listed =
        registry.and_then(Registry::at).and_then(|list| list.add(&target, store.holder(), &endpoint));

    let notice = match warm(&writer, &progressed, warm_deadline, &mut channel).await {
        Ok(ready) => {
            Notice::Ready { endpoint, cache_warm: ready.cache_warm, engine_start: ready.process_start }
        }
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
            if matches!(notice, Notice::Ready { .. }) && *server.supervisors().borrow() == 0 =>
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
    stdin.and_then(|socket| socket.peer_addr().map(|_| socket)).and_then(Channel::new).map_err(|_| {
        Error::invalid(
            "a worker is started by a controller, not by hand; run `dormouse serve --launcher process`",
        )
    })
}

/// It keeps `warm_deadline` itself too, since its controller may have died.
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
