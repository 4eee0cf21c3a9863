//! The time limits of an HTTP port, on a paused clock.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use dormouse_gateway::HttpPort;
use futures::stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep};

async fn connect() -> TcpStream {
    let endless =
        async || Body::from_stream(stream::repeat(Ok::<_, std::convert::Infallible>(vec![0; 1 << 16])));
    let slow = async || sleep(Duration::from_secs(1000)).await;
    let router =
        Router::new().route("/", get(async || {})).route("/endless", get(endless)).route("/slow", get(slow));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(HttpPort::new(router).serve(listener, std::future::pending()));
    // A paused clock leaps to the next timer even while bytes are on their way, so one is always near.
    tokio::spawn(async {
        loop {
            sleep(Duration::from_millis(50)).await;
        }
    });
    client
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_closed_when_its_client_is_late_but_not_when_its_handler_is() {
    for (sent, answers, seconds) in [
        ("", 0, 30),
        ("GET / HTTP/1.1\r\nHost", 0, 30),
        ("GET / HTTP/1.1\r\n\r\n", 1, 120),
        ("GET /slow HTTP/1.1\r\n\r\n", 1, 1120),
    ] {
        let mut client = connect().await;
        let began = Instant::now();
        client.write_all(sent.as_bytes()).await.unwrap();
        let mut received = String::new();
        client.read_to_string(&mut received).await.unwrap();
        assert_eq!(received.matches("200 OK").count(), answers);
        assert!(
            (seconds..seconds + 5).contains(&began.elapsed().as_secs()),
            "{sent:?}: {:?}",
            began.elapsed()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_head_that_trickles_in_gets_no_more_time() {
    let mut client = connect().await;
    client.write_all(b"GET / HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\nX: ").await.unwrap();
    let began = Instant::now();
    while client.write_all(b"x").await.is_ok() {
        assert!(began.elapsed() < Duration::from_secs(40));
        sleep(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stops_reading_is_cut_off() {
    let mut client = connect().await;
    client.write_all(b"GET /endless HTTP/1.1\r\n\r\n").await.unwrap();
    sleep(Duration::from_secs(60)).await;
    let buffered =
        tokio::io::copy(&mut client.take(1 << 30), &mut tokio::io::sink()).await.unwrap_or_default();
    assert!(buffered < 1 << 30);
}
