//! Connecting to a branch as any client does, at the URL that a server gives.

use std::io;
use std::sync::Arc;

use dormouse_core::postgres::Opening;
use dormouse_core::streams::Pipe;
use dormouse_core::{Error, ErrorCode, Result};
use percent_encoding::percent_decode_str;
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, crypto};
use url::Url;

use super::Connection;

/// Logs in at `url`. If that has no password, `PGPASSWORD` is used.
pub async fn connect(url: &str) -> Result<Connection> {
    let url = Url::parse(url)
        .map_err(|_| Error::invalid("the server gave no usable URL; check its public_pg_addr"))?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port().unwrap_or(5432);
    let pipe = dial(host, port, url.query().is_some()).await.map_err(|cause| {
        let cure = "check the server's public_pg_addr and certificate";
        Error::new(
            ErrorCode::Unavailable,
            format!("cannot reach PostgreSQL's port at {host}:{port}: {cause}; {cure}"),
        )
    })?;
    let user = percent_decode_str(url.username()).decode_utf8_lossy();
    let parameters =
        [("user", &*user), ("database", url.path().trim_start_matches('/')), ("client_encoding", "UTF8")];
    let password = url.password().map(str::to_owned).or_else(|| std::env::var("PGPASSWORD").ok());
    Connection::open(pipe, &parameters, password.as_deref().unwrap_or_default()).await.map_err(
        |error| match (error.sql_code(), url.password()) {
            (Some("28P01"), None) => Error::new(
                ErrorCode::Unauthorized,
                "the owner's password was set in SQL; put it in PGPASSWORD, or rotate the password",
            ),
            _ => error,
        },
    )
}

async fn dial(host: &str, port: u16, use_tls: bool) -> io::Result<Box<dyn Pipe>> {
    let mut stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    if !use_tls {
        return Ok(Box::new(stream));
    }
    stream.write_all(&Opening::Tls.encode()).await?;
    if stream.read_u8().await? != b'S' {
        return Err(io::Error::other("it offers no TLS"));
    }
    let config = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let config =
        config.with_safe_default_protocol_versions().and_then(BuilderVerifierExt::with_platform_verifier);
    let connector = TlsConnector::from(Arc::new(config.map_err(io::Error::other)?.with_no_client_auth()));
    Ok(Box::new(connector.connect(host.to_owned().try_into().map_err(io::Error::other)?, stream).await?))
}
