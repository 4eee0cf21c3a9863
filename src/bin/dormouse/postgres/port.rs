//! The listener and the certificate of the port for PostgreSQL's clients.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::Path;

use dormouse::{Error, PostgresPort, Result, Tls};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::ports;
use crate::settings::Settings;

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 7072));

/// A server that was not asked for this port still starts beside another that has the default.
pub fn bind(settings: &Settings) -> Result<(TcpListener, SocketAddr)> {
    let bind = |address| ports::bind(address, "--pg-listen");
    match settings.pg_listen {
        Some(address) => bind(address),
        None => bind(DEFAULT_ADDRESS).or_else(|_| bind((DEFAULT_ADDRESS.ip(), 0).into())),
    }
}

pub fn serve(port: &PostgresPort, listener: TcpListener) -> AbortOnDropHandle<()> {
    let port = port.clone();
    AbortOnDropHandle::new(tokio::spawn(async move { port.serve(listener).await }))
}

pub fn tls(settings: &Settings) -> Result<Option<Tls>> {
    let read = |key: &str, path: &Path| {
        std::fs::read(path)
            .map_err(|cause| Error::invalid(format!("{key}: cannot read {}: {cause}", path.display())))
    };
    match (&settings.pg_tls_cert, &settings.pg_tls_key) {
        (Some(chain), Some(key)) => {
            Tls::from_pem(&read("pg_tls_cert", chain)?, &read("pg_tls_key", key)?).map(Some)
        }
        (None, None) => Ok(None),
        _ => Err(Error::invalid("TLS needs both pg_tls_cert and pg_tls_key; set the other too")),
    }
}

/// Its line in a greeting.
pub fn describe(address: SocketAddr) -> String {
    format!("  PostgreSQL   {}", ports::place(address).trim_start_matches("http://"))
}
