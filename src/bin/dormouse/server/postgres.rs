//! The listener and the certificate of the port for PostgreSQL's clients.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use dormouse::{PostgresPort, Result, Tls};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::http;
use crate::settings::Settings;

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 7072));

/// A server that was not asked for this port still starts beside another that has the default.
pub fn bind(settings: &Settings) -> Result<(TcpListener, SocketAddr)> {
    let bind = |address| http::bind(address, "--pg-listen");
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
    let own = http::certificate("pg_tls", &settings.pg_tls_cert, &settings.pg_tls_key)?;
    Ok(own.or(http::tls(settings)?))
}

/// Its line in the start-up banner.
pub fn describe(address: SocketAddr) -> String {
    format!("  PostgreSQL   {}", http::describe("", address))
}
