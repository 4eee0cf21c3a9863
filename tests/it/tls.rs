//! TLS on each listener.

use dormouse::LifecycleState;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::server::{CommandOutput, Server, Setup, answer, http};

#[tokio::test]
async fn both_http_ports_and_a_gateway_take_only_tls() {
    let setup = Setup::new().with_admin_token().env("DORMOUSE_TLS_CERT", "cert.pem");
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(setup.path("cert.pem"), made.cert.pem()).unwrap();
    std::fs::write(setup.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    setup.refused().await.fails(2, &["tls_key"]);
    let pasted = setup.clone().env("DORMOUSE_TLS_KEY", &made.signing_key.serialize_pem());
    assert!(!pasted.refused().await.fails(2, &["tls_key"]).contains("PRIVATE"));

    let setup = setup.env("DORMOUSE_TLS_KEY", "key.pem").env("SSL_CERT_FILE", "cert.pem");
    let server = setup.start().await;
    let gateway = setup.gateway(&[&server]).await;
    // A client that never begins its handshake holds up no other.
    let _silent = TcpStream::connect(server.control_url.trim_start_matches("https://")).await.unwrap();
    let trusting = async |args: &[&str]| {
        CommandOutput::of(server.command(args).env("SSL_CERT_FILE", "cert.pem"), b"").await
    };
    trusting(&["create", "shop"]).await.ok();
    assert_eq!(trusting(&["url", "shop"]).await.ok(), format!("{}/db/shop/main/\n", server.sql_url));
    server.cli(&["list"]).await.fails(1, &["cannot"]);

    let root = reqwest::Certificate::from_pem(made.cert.pem().as_bytes()).unwrap();
    let https = reqwest::Client::builder().no_proxy().tls_certs_only([root]).build().unwrap();
    let create =
        https.post(format!("{}/db/shop/main/v2/pipeline", gateway.sql_url)).bearer_auth(crate::server::ADMIN);
    let create = create
        .body(r#"{"requests": [{"type": "execute", "stmt": {"sql": "CREATE TABLE t AS SELECT 7 v"}}]}"#);
    assert_eq!(answer(create).await.0, 200);
    assert_eq!(trusting(&["sql", "shop", "SELECT v FROM t"]).await.ok(), "v\n7\n");

    for port in [&server.control_url, &server.sql_url, &gateway.sql_url] {
        let (status, body) = answer(http().get(format!("{}/healthz", port.replace("https", "http")))).await;
        assert!(status == 400 && body["error"]["message"].as_str().unwrap().contains("https://"), "{body}");
    }
}

/// Passes connections on to `to`, and keeps all that crosses.
async fn recording_proxy(
    listener: TcpListener,
    to: String,
    recorded: std::sync::Arc<parking_lot::Mutex<Vec<u8>>>,
) {
    while let Ok((near, _)) = listener.accept().await {
        let (from_near, to_near) = near.into_split();
        let (from_far, to_far) = TcpStream::connect(&to).await.unwrap().into_split();
        for (mut from, mut to) in [(from_near, to_far), (from_far, to_near)] {
            let recorded = recorded.clone();
            let mut buffer = vec![0; 1 << 16];
            tokio::spawn(async move {
                while let Ok(count @ 1..) = from.read(&mut buffer).await {
                    recorded.lock().extend(&buffer[..count]);
                    let _ = to.write_all(&buffer[..count]).await;
                }
            });
        }
    }
}

#[tokio::test]
async fn a_link_beyond_this_hosts_own_address_is_encrypted() {
    for (host, is_readable) in [("127.0.0.1", true), ("127.0.0.2", false)] {
        let listener = TcpListener::bind((host, 0)).await.unwrap();
        let advertised = listener.local_addr().unwrap();
        // No other test has this address, so the same port is free there.
        let real = format!("127.0.0.3:{}", advertised.port());
        let recorded = std::sync::Arc::default();
        let server =
            Server::with_shop(&["--advertise-url", &format!("http://{advertised}"), "--peer-listen", &real])
                .await;
        let proxy = tokio::spawn(recording_proxy(listener, real, std::sync::Arc::clone(&recorded)));
        let gateway = server.setup.gateway(&[&server]).await;
        // Far more than a socket holds, so that a write which was not flushed would hang.
        let text = "confidential".repeat(400_000);
        assert_eq!(gateway.sql("shop/main", &format!("SELECT '{text}' AS v")).await, [[text]]);
        server.until("shop", "main", LifecycleState::Idle).await;
        assert_eq!(recorded.lock().windows(12).any(|bytes| bytes == b"confidential"), is_readable);
        proxy.abort();
    }
}
