//! The faulty way from one server to the store.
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

use crate::tally::Hit;
use crate::world::World;

const MAX_HEAD_BYTES: u64 = 64 << 10;
const MAX_HEADERS: usize = 64;
const MAX_BODY_BYTES: usize = 64 << 20;
const MAX_DELAY_MS: u64 = 80;
/// Several leases, so that a late write can arrive after a takeover and a GC.
const MAX_LATE_MS: u64 = 4000;
const OUTAGE_POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Weather {
    /// No faults.
    #[default]
    Calm,
    /// A few requests in a hundred meet a fault.
    Rough,
    /// Every other request is told to slow down.
    Throttling,
    /// Each connection is cut.
    Refusing,
    /// Requests get no answer. They are delivered when this ends, whether or not anyone still waits.
    Silent,
    /// Writes are confirmed and dropped. No database can survive this.
    Lying,
}

/// Serves `host`'s store requests for as long as the process lives, at the address that it returns.
pub async fn spawn(world: Arc<World>, host: usize) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let (address, mut rng) = (listener.local_addr()?, world.rng("proxy", host));
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                // An error there only means that the connection is over.
                Ok((client, _)) => {
                    drop(tokio::spawn(relay(world.clone(), host, client, StdRng::from_rng(&mut rng))))
                }
                Err(error) => return world.fail(format!("the proxy cannot accept: {error}")),
            }
        }
    });
    Ok(address)
}

/// Returning cuts the connection.
async fn relay(world: Arc<World>, host: usize, client: TcpStream, mut rng: StdRng) -> io::Result<()> {
    client.set_nodelay(true)?;
    let (mut client, tally) = (BufReader::new(client), &world.tally);
    let weather = || *world.hosts[host].weather.lock();
    loop {
        let request = read_request(&world, &mut client).await?;
        let writes = !matches!(*request.method(), Method::GET | Method::HEAD);
        let response = match (weather(), rng.random_range(0..1000)) {
            (Weather::Lying, _) if writes => respond(200, "etag: \"lie\"\r\n", b""),
            (Weather::Refusing, _) => {
                tally.hit(Hit::InOutage);
                return Ok(());
            }
            (Weather::Silent, _) => {
                tally.hit(Hit::InOutage);
                while weather() == Weather::Silent {
                    sleep(OUTAGE_POLL).await;
                }
                forward(&world, request).await?.1
            }
            (Weather::Throttling, 0..500) => {
                tally.hit(Hit::Throttled);
                respond(503, "", b"<Error><Code>SlowDown</Code><Message>Slow down.</Message></Error>")
            }
            (Weather::Rough, 0..10) => {
                tally.hit(Hit::Failed);
                respond(503, "", b"<Error><Code>ServiceUnavailable</Code><Message>Later.</Message></Error>")
            }
            (Weather::Rough, 10..20) => {
                tally.hit(Hit::CutBefore);
                return Ok(());
            }
            (Weather::Rough, 20..40) => {
                let (succeeded, response) = forward(&world, request).await?;
                if succeeded && writes {
                    tally.hit(Hit::CutAfter);
                } else if succeeded {
                    tally.add("store request: read cut in its answer", 1);
                    client.write_all(&response[..rng.random_range(0..response.len())]).await?;
                }
                return Ok(());
            }
            (Weather::Rough, 40..60) if writes => {
                drop(client);
                sleep(Duration::from_millis(rng.random_range(0..MAX_LATE_MS) >> rng.random_range(0..8)))
                    .await;
                let (succeeded, _) = forward(&world, request).await?;
                tally.hit(Hit::Late);
                tally.add("store request: write delivered late, and it took effect", succeeded.into());
                return Ok(());
            }
            (Weather::Rough, 60..100) => {
                tally.hit(Hit::Delayed);
                sleep(Duration::from_millis(rng.random_range(1..MAX_DELAY_MS))).await;
                forward(&world, request).await?.1
            }
            _ => forward(&world, request).await?.1,
        };
        client.write_all(&response).await?;
    }
}

/// The next request, addressed to the store. Its `Host` stays as it is, because that is signed.
async fn read_request(world: &World, client: &mut BufReader<TcpStream>) -> io::Result<reqwest::Request> {
    let (mut head, mut limited) = (Vec::new(), (&mut *client).take(MAX_HEAD_BYTES));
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
    let request = (parsed.headers.iter())
        .fold(world.http.request(method, url), |request, header| request.header(header.name, header.value));
    let mut request = request.build().map_err(io::Error::other)?;
    if let Some(length) = request.headers().get(CONTENT_LENGTH) {
        let length = length.to_str().ok().and_then(|text| text.parse().ok());
        let mut body = vec![0; length.filter(|n| *n <= MAX_BODY_BYTES).ok_or(io::ErrorKind::InvalidData)?];
        client.read_exact(&mut body).await?;
        *request.body_mut() = Some(body.into());
    }
    Ok(request)
}

/// Whether the store did as it was asked, and its answer.
async fn forward(world: &World, request: reqwest::Request) -> io::Result<(bool, Vec<u8>)> {
    world.tally.add("store request: forwarded", 1);
    let is_head = request.method() == Method::HEAD;
    let response = world.http.execute(request).await.map_err(io::Error::other)?;
    let (status, mut headers) = (response.status(), String::new());
    for (name, value) in response.headers() {
        if !matches!(name.as_str(), "connection" | "transfer-encoding") && (is_head || name != CONTENT_LENGTH)
        {
            headers += &format!("{name}: {}\r\n", value.to_str().map_err(io::Error::other)?);
        }
    }
    let body = response.bytes().await.map_err(io::Error::other)?;
    Ok((status.is_success(), respond(status.as_u16(), &headers, &body)))
}

fn respond(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let has_length = headers.lines().any(|line| line.starts_with("content-length:"));
    let length = if has_length { String::new() } else { format!("content-length: {}\r\n", body.len()) };
    [format!("HTTP/1.1 {status} \r\n{headers}{length}\r\n").as_bytes(), body].concat()
}
