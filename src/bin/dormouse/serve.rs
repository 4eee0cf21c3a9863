//! `dormouse serve`: the process around a controller and its two routers.

use std::io::{self, IsTerminal};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::ListenerExt;
use dormouse::sqlite::SqliteEngine;
use dormouse::{Api, Controller, Error, ErrorCode, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::settings::{self, Settings};
use crate::signals::Signals;
use crate::{Failure, output};

/// Connections that may wait to be accepted. The kernel may allow fewer.
const BACKLOG: u32 = 8192;
/// What to ask for where the hard limit is "unlimited", which macOS will not grant.
const OPEN_FILES_IF_UNLIMITED: [u64; 2] = [1 << 20, 10_240];
/// How long the last answers get to leave, if the drain took all its time.
const MIN_FAREWELL: Duration = Duration::from_secs(1);

pub async fn run(settings: Settings) -> Result<(), Failure> {
    start_logging().map_err(Failure::WrongCall)?;
    raise_open_file_limit();
    let mut signals = Signals::new()?;
    let (control, control_address) = bind(settings.listen, "--listen")?;
    let (data, sql_address) = bind(settings.sql_listen, "--sql-listen")?;
    let sql_url = settings.public_sql_url.clone().unwrap_or(format!("http://{}/", reachable(sql_address)));

    let controller = tokio::select! {
        controller = open(&settings, &sql_url) => controller.map_err(Failure::of_store)?,
        () = signals.next() => return Ok(()),
    };
    let api = api(&controller, &settings, sql_address)?;
    let closing = CancellationToken::new();
    let ports = [(control, api.control_router()), (data, api.data_router())]
        .map(|(listener, router)| tokio::spawn(serve_port(listener, router, closing.clone())));
    // A server whose output has gone still serves.
    let _ = output::print(greeting(&settings, control_address, sql_address, &sql_url));

    signals.next().await;
    output::note("Stopping. A second signal exits at once.");
    let drain = async {
        let deadline = Instant::now() + settings.drain_deadline;
        // The ports stay open meanwhile: a transaction's COMMIT may come on a new connection.
        api.shutdown().await?;
        closing.cancel();
        let deadline = deadline.max(Instant::now() + MIN_FAREWELL);
        if tokio::time::timeout_at(deadline, futures::future::join_all(ports)).await.is_err() {
            tracing::warn!("requests were still under way at drain_deadline, and were cut off");
        }
        Ok(())
    };
    tokio::select! {
        drained = drain => drained,
        () = signals.next() => {
            let message = "stopped before the drain ended; no acknowledged commit is lost, but other hosts must \
                           wait for the leases to run out";
            Err(Error::new(ErrorCode::Stopped, message).into())
        }
    }
}

async fn open(settings: &Settings, sql_url: &str) -> Result<Controller> {
    let mut builder = Controller::builder(&settings.store)
        .engine(Arc::new(SqliteEngine::new().with_limits(settings.sqlite.clone())))
        .advertise_url(sql_url)
        .idle_timeout(settings.idle_timeout)
        .warm_deadline(settings.warm_deadline)
        .drain_deadline(settings.drain_deadline)
        .lease_ttl(settings.lease_ttl)
        .history_retention(settings.history_retention)
        .reconcile_interval(settings.reconcile_interval)
        .cache_size(settings.cache_size)
        .memory_cache_size(settings.memory_cache_size);
    if let Some(interval) = settings.heartbeat_interval {
        builder = builder.heartbeat_interval(interval);
    }
    if let Some(warms) = settings.max_concurrent_warms {
        builder = builder.max_concurrent_warms(warms);
    }
    // What is meant to live only in memory is not left on disk unasked.
    let wants_disk = settings.cache_size > 0 && !settings.store.starts_with("memory:");
    if let Some(folder) = settings.cache_dir.clone().or_else(|| wants_disk.then(default_cache_dir).flatten())
    {
        builder = builder.cache_dir(folder);
    }
    builder.build().await
}

fn api(controller: &Controller, settings: &Settings, sql_address: SocketAddr) -> Result<Api> {
    let mut builder = Api::builder(controller)
        .sql_address(sql_address)
        .manual_control(settings.manual_control)
        .gateway_limits(settings.gateway.clone());
    if let Some(token) = &settings.token {
        builder = builder.token(token);
    }
    if let Some(url) = &settings.public_sql_url {
        builder = builder.public_sql_url(url);
    }
    builder.build()
}

/// None where the user has no cache folder to write to, as in many containers.
fn default_cache_dir() -> Option<PathBuf> {
    let in_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder =
        named.or_else(|| Some(std::env::home_dir()?.join(in_home))).map(|path| path.join("dormouse"));
    let usable = folder.filter(|folder| {
        // It holds the databases' pages, so it is for this user alone.
        let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.and_then(|()| tempfile::tempfile_in(folder)).is_ok()
    });
    if usable.is_none() {
        tracing::warn!("this user has no cache folder to write to, so only memory is used; set cache_dir");
    }
    usable
}

fn bind(address: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Otherwise a restart would have to wait for its predecessor's connections to time out.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|address| (listener, address))
    };
    listen().map_err(|cause: io::Error| {
        let message = match cause.kind() {
            io::ErrorKind::AddrInUse => {
                format!("{address} is already in use; stop what listens there, or choose another with {flag}")
            }
            _ => format!("cannot listen on {address}: {cause}; choose another address with {flag}"),
        };
        Error::new(ErrorCode::Unavailable, message)
    })
}

async fn serve_port(listener: TcpListener, router: Router, closing: CancellationToken) -> io::Result<()> {
    // This fails only for a connection that is already gone.
    let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
    axum::serve(listener, router.into_make_service()).with_graceful_shutdown(closing.cancelled_owned()).await
}

/// An address of the listener that a client on this host can use.
fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener {
        _ if !listener.ip().is_unspecified() => listener,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
    }
}

fn greeting(settings: &Settings, control: SocketAddr, sql: SocketAddr, sql_url: &str) -> String {
    let place = |address: SocketAddr| {
        let others = if address.ip().is_unspecified() { " (and every other interface)" } else { "" };
        format!("http://{}{others}", reachable(address))
    };
    let mut lines = vec![
        format!("Dormouse {} is serving {}", env!("CARGO_PKG_VERSION"), settings.store),
        format!("  control API  {}", place(control)),
        format!("  SQL          {}", place(sql)),
    ];
    lines.extend(settings.public_sql_url.is_some().then(|| format!("  public URL   {sql_url}")));
    lines.push("\nNext, in another terminal:".to_owned());
    if reachable(control) != Settings::default().listen {
        lines.push(format!("  export DORMOUSE_URL=http://{}", reachable(control)));
    }
    lines.extend(settings.token.is_some().then(|| "  export DORMOUSE_TOKEN=...".to_owned()));
    lines.push("  dormouse create shop\n  dormouse sql shop \"SELECT 'hello'\"".to_owned());
    lines.join("\n")
}

fn start_logging() -> Result<()> {
    let filter = settings::variable("DORMOUSE_LOG")?.unwrap_or("warn".to_owned());
    let filter = EnvFilter::try_new(filter).map_err(|cause| {
        Error::invalid(format!(
            "DORMOUSE_LOG: {cause}; write a level, such as \"info\" or \"dormouse=debug\""
        ))
    })?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        // It would report a closed stderr to stderr, and panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}

fn raise_open_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let mut wanted = maximum.into_iter().chain(OPEN_FILES_IF_UNLIMITED);
    let raise = |files| {
        files <= current || setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum }).is_ok()
    };
    if !wanted.any(raise) {
        tracing::warn!("only {current} files and connections can be open; raise that with `ulimit -n`");
    }
}
