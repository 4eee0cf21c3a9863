//! Listening for HTTP, until a signal says to shut down.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use dormouse::{Error, ErrorCode, HttpPort, Result, Tls};
use futures::future::LocalBoxFuture;
use tokio::net::TcpListener;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::output;
use crate::settings::Settings;
use crate::signals::Signals;

/// How long the last responses get to leave, if the shutdown took all its time.
const MIN_CLOSE_WAIT: Duration = Duration::from_secs(1);

/// Serves the routers until a signal or a `failure`, and then while `shutdown` runs. A further signal cuts that short.
pub async fn serve(
    routers: Vec<(TcpListener, Router)>,
    tls: Option<Tls>,
    mut signals: Signals,
    failure: impl Future<Output = Error>,
    drain_deadline: Duration,
    shutdown: LocalBoxFuture<'_, Result<()>>,
) -> Result<()> {
    let closing = CancellationToken::new();
    let mut ports = Vec::new();
    for (listener, router) in routers {
        let port = tls.iter().cloned().fold(HttpPort::new(router), HttpPort::tls);
        ports.push(tokio::spawn(port.serve(listener, closing.clone().cancelled_owned())));
    }

    let failure = tokio::select! {
        () = signals.next() => None,
        cause = failure => Some(cause),
    };
    output::note("Stopping. A second signal exits at once.");
    let graceful = async {
        let deadline = Instant::now() + drain_deadline;
        // The ports stay open meanwhile: a transaction's COMMIT may come on a new connection.
        let stopped = shutdown.await;
        closing.cancel();
        let deadline = deadline.max(Instant::now() + MIN_CLOSE_WAIT);
        if tokio::time::timeout_at(deadline, futures::future::join_all(ports)).await.is_err() {
            tracing::warn!("requests were still under way at drain_deadline, and were cut off");
        }
        failure.map_or(stopped, Err)
    };
    tokio::select! {
        result = graceful => result,
        () = signals.next() => {
            let message = "stopped before the drain ended; no acknowledged commit is lost, but other hosts must \
                           wait for the leases to run out";
            Err(Error::new(ErrorCode::Stopped, message))
        }
    }
}

pub fn bind(address: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let listen = || {
        let listener = dormouse_link::listen(address)?;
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

/// The certificate of the HTTP ports.
pub fn tls(settings: &Settings) -> Result<Option<Tls>> {
    certificate("tls", &settings.tls_cert, &settings.tls_key)
}

/// From the settings `{name}_cert` and `{name}_key`.
pub fn certificate(name: &str, chain: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<Option<Tls>> {
    let read = |part: &str, path: &PathBuf| {
        // What is no file may be the key itself.
        let shown = Some(path.to_string_lossy())
            .filter(|path| !path.contains("-----"))
            .unwrap_or("it as a path".into());
        std::fs::read(path)
            .map_err(|cause| Error::invalid(format!("{name}_{part}: cannot read {shown}: {cause}")))
    };
    match (chain, key) {
        (Some(chain), Some(key)) => Tls::from_pem(&read("cert", chain)?, &read("key", key)?).map(Some),
        (None, None) => Ok(None),
        _ => Err(Error::invalid(format!("TLS needs both {name}_cert and {name}_key; set the other too"))),
    }
}

/// What the URLs of the HTTP ports start with.
pub fn scheme(settings: &Settings) -> &'static str {
    if settings.tls_cert.is_some() { "https://" } else { "http://" }
}

/// An address of the listener that a client on this host can use.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener {
        _ if !listener.ip().is_unspecified() => listener,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
    }
}

/// How the start-up banner names a listener.
pub fn describe(scheme: &str, address: SocketAddr) -> String {
    let others = if address.ip().is_unspecified() { " (and every other interface)" } else { "" };
    format!("{scheme}{}{others}", reachable(address))
}

#[cfg(test)]
mod tests {
    use dormouse::{Api, Controller};

    use super::*;

    #[tokio::test]
    async fn a_server_whose_supervisor_ends_exits_with_the_cause_and_releases_its_leases() {
        let controller = Controller::builder("memory://").build().await.unwrap();
        controller.create_database("shop").await.unwrap();
        let _held = controller.start("shop", "main").await.unwrap();
        let (listener, address) = bind((Ipv4Addr::LOCALHOST, 0).into(), "--listen").unwrap();
        let api = Api::builder(&controller).sql_address(address).build().unwrap();
        let routers = vec![(listener, api.control_router())];

        controller.supervisor().supervisor_actor().kill();
        let signals = Signals::new().unwrap();
        let served =
            serve(routers, None, signals, controller.ended(), Duration::ZERO, Box::pin(api.shutdown())).await;
        assert!(served.unwrap_err().message().contains("supervisor crashed"));
        assert_eq!(controller.status("shop", "main").await.unwrap().lease, None);
    }
}
