//! A worker process, from its start to its writer's end.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::{Listener, Secret, Server};
use dormouse_store as store;
use dormouse_wire::format_duration;
use dormouse_writer::{Drain, Exit, Phase, Progress, Ready, Writer, WriterOptions};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::channel::{Assignment, Channel, Notice, VERSION};
use super::registry::Registry;
use crate::{Error, ErrorCode, Result};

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
    let assigned = tokio::select! {
        assigned = channel.next() => assigned,
        () = &mut shutdown => None,
    };
    // A spare has nothing to outlive its controller for.
    let Some(Assignment { target, record, key, registry, .. }) = assigned else { return Ok(()) };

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
            () = sleep_if_unsupervised(&writer, &server, idle_timeout) => {}
        }
        std::future::pending().await
    };
    let exit = tokio::select! {
        exit = writer.ended() => exit,
        never = stop => never,
    };
    match (exit, store.recall(&target)) {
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

/// Stops the writer once it has been idle for `idle_timeout` and no controller watches it. It never returns.
async fn sleep_if_unsupervised(writer: &Writer, server: &Server, idle_timeout: Duration) {
    /// However short `idle_timeout` is, the launcher gets this long to connect.
    const FIRST_CALL: Duration = Duration::from_secs(1);
    let (mut reports, mut supervisors) = (writer.activity().reports(), server.supervisors());
    let earliest = Instant::now() + FIRST_CALL;
    loop {
        let report = reports.borrow_and_update().clone();
        let stop = async {
            if report.phase == Phase::Open && !report.is_busy() {
                sleep(idle_timeout).await;
                sleep_until(earliest).await;
                let _ = supervisors.wait_for(|count| *count == 0).await;
                writer.activity().drain(Drain::IfIdle(report.uses));
            }
            std::future::pending().await
        };
        tokio::select! {
            _ = reports.changed() => {}
            () = stop => {}
        }
    }
}
