//! A port's certificate, and a listener for HTTPS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use axum::serve::Listener;
use dormouse_core::{Error, Result};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_rustls::server::TlsStream;

/// How long a client has for its handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// With this many handshakes under way, further clients wait in the kernel's queue.
const MAX_HANDSHAKES: usize = 4096;
/// The first byte of a TLS handshake.
pub(crate) const HANDSHAKE: u8 = 0x16;
const NOT_PLAIN: &str = r#"{"error":{"code":"invalid_argument","message":"this port takes only TLS; use an https:// URL","retryable":false}}"#;

/// A certificate and its key. Clones are cheap.
#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// From a chain of certificates, the server's first, and its private key, both in PEM.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self> {
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().unwrap_or_default();
        if chain.is_empty() {
            return Err(Error::invalid("the certificate is not PEM; give a file with \"BEGIN CERTIFICATE\""));
        }
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| Error::invalid("the key is not PEM; give a private key that has no passphrase"))?;
        let config = ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| {
                Error::invalid(format!(
                    "the certificate and the key cannot be used ({cause}); give a matching pair"
                ))
            })?;
        Ok(Self(Arc::new(config).into()))
    }

    /// The same certificate, with the protocol name that a PostgreSQL client needs to begin with TLS.
    #[cfg(feature = "postgres")]
    pub(crate) fn for_postgres(self) -> Self {
        let mut config = ServerConfig::clone(self.0.config());
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Self(Arc::new(config).into())
    }

    /// Makes `tcp` a listener for HTTPS, to give to [`axum::serve`]. [`HttpPort`](crate::HttpPort) also
    /// bounds its connections.
    pub fn listener(&self, tcp: TcpListener) -> impl Listener<Addr = SocketAddr> + use<> {
        TlsListener { tcp, tls: self.clone(), handshakes: JoinSet::new() }
    }

    pub(crate) async fn handshake(self, mut client: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        client.set_nodelay(true)?;
        let mut first = [0];
        if client.peek(&mut first).await? == 0 || first == [HANDSHAKE] {
            return self.0.accept(client).await;
        }
        let head = "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close";
        client
            .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{NOT_PLAIN}", NOT_PLAIN.len()).as_bytes())
            .await?;
        client.shutdown().await?;
        // To close with the request unread would reset the connection, and the answer might be lost.
        tokio::io::copy(&mut client, &mut tokio::io::sink()).await?;
        Err(io::ErrorKind::InvalidData.into())
    }
}

/// Handshakes run side by side, so that a slow client holds up no other.
struct TlsListener {
    tcp: TcpListener,
    tls: Tls,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let has_room = self.handshakes.len() < MAX_HANDSHAKES;
            tokio::select! {
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(client)) = ended {
                        return client;
                    }
                }
                (client, peer) = Listener::accept(&mut self.tcp), if has_room => {
                    let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, self.tls.clone().handshake(client));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
