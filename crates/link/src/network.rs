//! Where connections come from. A simulation brings its own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::streams::Pipe;
use dormouse_core::{Error, ErrorCode, Result};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use url::{Host, Url};

/// Connections that may wait to be accepted. The kernel may allow fewer.
const BACKLOG: u32 = 8192;
/// A stream has no heartbeat of its own, so after this much silence the kernel looks for its caller.
const KEEPALIVE: Duration = Duration::from_secs(15);

pub(crate) const NO_TLS: &str = "a link beyond 127.0.0.1 is encrypted; build with the feature \"tls\"";

/// Makes and takes connections.
#[async_trait]
pub trait Network: Send + Sync + 'static {
    /// Connects to the endpoint that a lease gives.
    async fn dial(&self, endpoint: &str) -> io::Result<Box<dyn Pipe>>;

    /// Listens for those who dial `advertise_url`, at `address` if there is one.
    async fn listen(&self, advertise_url: &str, address: Option<SocketAddr>) -> Result<Box<dyn Listener>>;

    /// Whether links to this endpoint are encrypted.
    fn needs_tls(&self, endpoint: &str) -> bool {
        let _ = endpoint;
        false
    }
}

/// Takes connections until it is dropped.
#[async_trait]
pub trait Listener: Send + Sync + 'static {
    /// What to dial to reach it.
    fn endpoint(&self) -> &str;

    /// As its network [says](Network::needs_tls) of its endpoint.
    fn needs_tls(&self) -> bool {
        false
    }

    /// The next connection. Dropping the future loses none.
    async fn accept(&mut self) -> io::Result<Box<dyn Pipe>>;
}

/// TCP. An endpoint is `http://HOST:PORT`, and to advertise port 0 is to advertise the one that was bound.
#[derive(Clone, Copy, Debug)]
pub struct Tcp;

impl Tcp {
    /// The host and the port of an endpoint. The error does not quote it: it may hold a password.
    pub fn parse(endpoint: &str) -> Result<(Host, u16)> {
        let url = Url::parse(endpoint.trim()).ok().filter(|url| {
            (url.scheme(), url.path(), url.username(), url.password()) == ("http", "/", "", None)
                && url.query().or(url.fragment()).is_none()
        });
        let parts = url.and_then(|url| Some((url.host()?.to_owned(), url.port_or_known_default()?)));
        parts.filter(|(host, _)| !ip_of(host).is_some_and(|ip| ip.is_unspecified())).ok_or_else(|| {
            Error::invalid(
                "write http://HOST:PORT, with an address that other hosts can reach and no path; port 0 \
                 takes a free one",
            )
        })
    }
}

fn ip_of(host: &Host) -> Option<IpAddr> {
    match host {
        Host::Ipv4(ip) => Some((*ip).into()),
        Host::Ipv6(ip) => Some((*ip).into()),
        Host::Domain(name) => (name == "localhost").then_some(Ipv4Addr::LOCALHOST.into()),
    }
}

#[async_trait]
impl Network for Tcp {
    fn needs_tls(&self, endpoint: &str) -> bool {
        let ip = Self::parse(endpoint).ok().and_then(|(host, _)| ip_of(&host));
        ip != Some(Ipv4Addr::LOCALHOST.into()) && ip != Some(Ipv6Addr::LOCALHOST.into())
    }

    async fn dial(&self, endpoint: &str) -> io::Result<Box<dyn Pipe>> {
        let (host, port) =
            Self::parse(endpoint).map_err(|_| io::Error::other("it is not http://HOST:PORT"))?;
        let stream = match ip_of(&host) {
            Some(ip) => TcpStream::connect((ip, port)).await?,
            None => TcpStream::connect((host.to_string(), port)).await?,
        };
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }

    async fn listen(&self, advertise_url: &str, address: Option<SocketAddr>) -> Result<Box<dyn Listener>> {
        let (host, port) = Self::parse(advertise_url).map_err(|error| error.context("advertise_url"))?;
        if !cfg!(feature = "tls") && self.needs_tls(advertise_url) {
            return Err(Error::new(ErrorCode::Unsupported, NO_TLS).context("advertise_url"));
        }
        // A name or a public address may lead here through a translation, so it cannot be bound itself.
        let address = address.unwrap_or(match ip_of(&host) {
            Some(ip) if ip.is_loopback() => (ip, port).into(),
            Some(IpAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, port).into(),
            Some(IpAddr::V4(_)) | None => (Ipv4Addr::UNSPECIFIED, port).into(),
        });
        let bind = || {
            let listener = listen(address)?;
            let port = if port == 0 { listener.local_addr()?.port() } else { port };
            io::Result::Ok(Bound { listener, endpoint: format!("http://{host}:{port}") })
        };
        let bound = bind().map_err(|cause| {
            let message = format!(
                "cannot listen for other replicas on {address}: {cause}; give advertise_url another port, or \
                 set peer_listen"
            );
            Error::new(ErrorCode::Unavailable, message)
        })?;
        Ok(Box::new(bound))
    }
}

/// Listens with room for a herd of connections.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Otherwise a restart would have to wait for its predecessor's connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

struct Bound {
    listener: TcpListener,
    endpoint: String,
}

#[async_trait]
impl Listener for Bound {
    fn endpoint(&self) -> &str {
        &self.endpoint
    }

    fn needs_tls(&self) -> bool {
        Tcp.needs_tls(&self.endpoint)
    }

    async fn accept(&mut self) -> io::Result<Box<dyn Pipe>> {
        let (stream, _) = self.listener.accept().await?;
        // These fail only for a connection that is already gone.
        let _ = stream.set_nodelay(true);
        let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 3);
        let _ = socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive);
        Ok(Box::new(stream))
    }
}
