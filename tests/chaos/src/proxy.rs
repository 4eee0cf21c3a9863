//! A proxy between one server and the store, which injects faults.
//!
//! It speaks HTTP/1.1 itself, because a server library would not let it drop a connection at a chosen point.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use reqwest::Method;
use reqwest::header::CONTENT_LENGTH;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use crate::coverage::Event;
use crate::world::World;

const MAX_HEAD_BYTES: u64 = 64 << 10;
const MAX_HEADERS: usize = 64;
const MAX_BODY_BYTES: usize = 64 << 20;
const MAX_DELAY_MS: u64 = 80;
/// Several leases, so that a late write can arrive after a takeover and a GC.
const MAX_LATE_MS: u64 = 4000;
const OUTAGE_POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ProxyMode {
    /// No faults.
    #[default]
    Healthy,
    /// A few requests in a hundred meet a fault.
    Flaky,
    /// Every other request is told to slow down.
    Throttling,
    /// Each connection is cut.
    Refusing,
    /// Requests get no answer. They are delivered when this ends, whether or not anyone still waits.
    Silent,
    /// Writes are confirmed and dropped. No database can survive this.
    DroppingWrites,
}

/// Serves `host`'s store requests for as long as the process lives, at the address that it returns.
pub async fn spawn(world: Arc<World>, host: usize) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let mut rng = world.rng("proxy", host);
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((client, _)) => {
                    // An error of the relay only means that the connection is over.
                    tokio::spawn(relay(world.clone(), host, client, StdRng::from_rng(&mut rng)));
                }
                Err(error) => {
                    world.fail(format!("the proxy cannot accept: {error}"));
                    return;
                }
            }
        }
    });
    Ok(address)
}

/// Returning cuts the connection.
async fn relay(world: Arc<World>, host: usize, client: TcpStream, mut rng: StdRng) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut client = BufReader::new(client);
    let coverage = &world.coverage;
    let proxy_mode = || *world.hosts[host].proxy_mode.lock();
    loop {
        let request = read_request(&world, &mut client).await?;
        let writes = !matches!(*request.method(), Method::GET | Method::HEAD);
        let response = match (proxy_mode(), rng.random_range(0..1000)) {
            // Its writer could read a layer back, and report the damage before any transfer is seen to be lost.
            (ProxyMode::DroppingWrites, _) if writes && request.url().path().contains("/layers/") => {
                respond(503, "", b"")
            }
            (ProxyMode::DroppingWrites, _) if writes => respond(200, "etag: \"lie\"\r\n", b""),
            (ProxyMode::Refusing, _) => {
                coverage.record(Event::InOutage);
                return Ok(());
            }
            (ProxyMode::Silent, _) => {
                coverage.record(Event::InOutage);
                while proxy_mode() == ProxyMode::Silent {
                    sleep(OUTAGE_POLL).await;
                }
                forward(&world, request).await?.response
            }
            (ProxyMode::Throttling, 0..500) => {
                coverage.record(Event::Throttled);
                respond(503, "", b"<Error><Code>SlowDown</Code><Message>Slow down.</Message></Error>")
            }
            (ProxyMode::Flaky, 0..10) => {
                coverage.record(Event::Failed);
                respond(503, "", b"<Error><Code>ServiceUnavailable</Code><Message>Later.</Message></Error>")
            }
            (ProxyMode::Flaky, 10..20) => {
                coverage.record(Event::CutBefore);
                return Ok(());
            }
            (ProxyMode::Flaky, 20..40) => {
                let Forwarded { succeeded, response } = forward(&world, request).await?;
                if succeeded && writes {
                    coverage.record(Event::CutAfter);
                } else if succeeded {
                    coverage.add("store request: read cut in its answer", 1);
                    client.write_all(&response[..rng.random_range(0..response.len())]).await?;
                }
                return Ok(());
            }
            (ProxyMode::Flaky, 40..60) if writes => {
                drop(client);
                // The shift makes short delays as common as long ones.
                let late_ms = rng.random_range(0..MAX_LATE_MS) >> rng.random_range(0..8);
                sleep(Duration::from_millis(late_ms)).await;
                let Forwarded { succeeded, .. } = forward(&world, request).await?;
                coverage.record(Event::Late);
                coverage.add("store request: write delivered late, and it took effect", succeeded.into());
                return Ok(());
            }
            (ProxyMode::Flaky, 60..100) => {
                coverage.record(Event::Delayed);
                sleep(Duration::from_millis(rng.random_range(1..MAX_DELAY_MS))).await;
                forward(&world, request).await?.response
            }
            _ => forward(&world, request).await?.response,
        };
        client.write_all(&response).await?;
    }
}

/// The next request, addressed to the store. Its `Host` stays as it is, because that is signed.
async fn read_request(world: &World, client: &mut BufReader<TcpStream>) -> io::Result<reqwest::Request> {
    let mut head = Vec::new();
    let mut limited = (&mut *client).take(MAX_HEAD_BYTES);
    while !head.ends_with(b"\r\n\r\n") {
        if limited.read_until(b'\n', &mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut parsed = httparse::Request::new(&mut headers);
    parsed.parse(&head).map_err(io::Error::other)?;
    let (Some(Ok(method)), Some(path)) = (parsed.method.map(str::parse), parsed.path) else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let url = format!("http://{}/{}", world.options.s3, path.trim_start_matches('/'));
    let mut request = world.http.request(method, url);
    for header in parsed.headers.iter() {
        request = request.header(header.name, header.value);
    }
    let mut request = request.build().map_err(io::Error::other)?;
    if let Some(length) = request.headers().get(CONTENT_LENGTH) {
        let length = length.to_str().ok().and_then(|text| text.parse().ok());
        let mut body = vec![0; length.filter(|n| *n <= MAX_BODY_BYTES).ok_or(io::ErrorKind::InvalidData)?];
        client.read_exact(&mut body).await?;
        *request.body_mut() = Some(body.into());
    }
    Ok(request)
}

struct Forwarded {
    /// Whether the store did as it was asked.
    succeeded: bool,
    response: Vec<u8>,
}

async fn forward(world: &World, request: reqwest::Request) -> io::Result<Forwarded> {
    world.coverage.add("store request: forwarded", 1);
    let is_head = request.method() == Method::HEAD;
    let response = world.http.execute(request).await.map_err(io::Error::other)?;
    let status = response.status();
    let mut headers = String::new();
    for (name, value) in response.headers() {
        if !matches!(name.as_str(), "connection" | "transfer-encoding") && (is_head || name != CONTENT_LENGTH)
        {
            headers += &format!("{name}: {}\r\n", value.to_str().map_err(io::Error::other)?);
        }
    }
    let body = response.bytes().await.map_err(io::Error::other)?;
    Ok(Forwarded { succeeded: status.is_success(), response: respond(status.as_u16(), &headers, &body) })
}

fn respond(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let has_length = headers.lines().any(|line| line.starts_with("content-length:"));
    let length = if has_length { String::new() } else { format!("content-length: {}\r\n", body.len()) };
    [format!("HTTP/1.1 {status} \r\n{headers}{length}\r\n").as_bytes(), body].concat()
}
