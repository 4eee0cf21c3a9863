//! A gateway over the database `shop`, which has the table `t (x)`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Request};
use dormouse_core::budget::{Budget, Resource};
use dormouse_core::sql::{Route, Waker};
use dormouse_core::{BranchRef, Result};
use dormouse_gateway::{Gateway, Limits};
use dormouse_sqlite::SqliteEngine;
use dormouse_testkit::{Bucket, TestHost, eventually, target};
use dormouse_writer::{ActivityExt, Drain, Ready, Writer};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tower::ServiceExt;

pub const PIPELINE: &str = "/db/shop/main/v3/pipeline";

/// The least that a control plane does: it starts a writer for a branch that has none.
pub struct Writers {
    pub host: TestHost,
    running: Mutex<HashMap<BranchRef, (Writer, Ready)>>,
    wakes: AtomicUsize,
}

#[async_trait]
impl Waker for Writers {
    async fn wake(&self, target: &BranchRef) -> Result<Route> {
        self.wakes.fetch_add(1, Ordering::Relaxed);
        let mut running = self.running.lock().await;
        loop {
            if let Some((writer, ready)) = running.get(target) {
                if let Some(hold) = writer.activity().hold() {
                    return Ok(Route::new(ready.engine.clone().sql().unwrap(), hold));
                }
                writer.ended().await;
            }
            let started = self.host.start(Arc::new(SqliteEngine::new()), &target.to_string()).await?;
            running.insert(target.clone(), started);
        }
    }
}

pub struct Fixture {
    pub writers: Arc<Writers>,
    pub gateway: Gateway,
}

impl Fixture {
    pub async fn new() -> Self {
        Self::with(|_| {}).await
    }

    pub async fn with(adjust: impl FnOnce(&mut Limits)) -> Self {
        let host = Bucket::memory().host().await;
        let writers = Arc::new(Writers { host, running: Mutex::default(), wakes: AtomicUsize::new(0) });
        let mut limits = Limits::default();
        adjust(&mut limits);
        let fixture = Self {
            gateway: Gateway::new(writers.clone(), limits, Budget::unlimited(Resource::Memory)),
            writers,
        };
        fixture.create("shop").await;
        fixture.query("CREATE TABLE t (x)").await;
        fixture
    }

    pub async fn create(&self, db: &str) {
        self.writers.host.store.create_database(&db.parse().unwrap(), "sqlite").await.unwrap();
    }

    /// Puts a new gateway in place of this one.
    pub fn restart(&mut self) {
        self.gateway =
            Gateway::new(self.writers.clone(), Limits::default(), Budget::unlimited(Resource::Memory));
    }

    /// How many times a route to a writer was asked for.
    pub fn wakes(&self) -> usize {
        self.writers.wakes.load(Ordering::Relaxed)
    }

    pub async fn writer(&self) -> Writer {
        self.writers.running.lock().await[&target("shop")].0.clone()
    }

    pub async fn is_busy(&self) -> bool {
        self.writer().await.activity().reports().borrow().is_busy()
    }

    /// Waits until nothing holds `shop` awake, and stops it.
    pub async fn sleep(&self) {
        eventually("nothing holds shop awake", async || !self.is_busy().await).await;
        let writer = self.writer().await;
        writer.activity().drain(Drain::Gently);
        writer.ended().await;
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Answer {
        send(&self.gateway.router(), Request::post(path).body(Body::from(body.to_string())).unwrap()).await
    }

    pub async fn pipeline(&self, baton: &Value, requests: Value) -> Answer {
        self.post(PIPELINE, json!({"baton": baton, "requests": requests})).await
    }

    /// Opens a stream, runs statements that must succeed, and gives the baton.
    pub async fn open(&self, statements: &[&str]) -> Value {
        let answer = self.pipeline(&Value::Null, statements.iter().map(|sql| execute(sql)).collect()).await;
        for index in 0..statements.len() {
            answer.result(index);
        }
        answer.baton()
    }

    /// Runs one statement on a stream of its own, and gives its first column.
    pub async fn query(&self, sql: &str) -> Vec<String> {
        self.pipeline(&Value::Null, json!([execute(sql), close()])).await.column(0)
    }
}

pub async fn send(router: &Router, request: Request<Body>) -> Answer {
    let (head, body) = router.clone().oneshot(request).await.unwrap().into_parts();
    let text = String::from_utf8(axum::body::to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
    let json = serde_json::from_str(&text).unwrap_or_default();
    Answer { status: head.status.as_u16(), headers: head.headers, text, json }
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    pub json: Value,
}

impl Answer {
    #[track_caller]
    pub fn baton(&self) -> Value {
        assert!(self.json["baton"].is_string(), "{}", self.text);
        self.json["baton"].clone()
    }

    /// The response to a request that must have succeeded.
    #[track_caller]
    pub fn response(&self, index: usize) -> Value {
        assert_eq!(self.json["results"][index]["type"], "ok", "{}", self.text);
        self.json["results"][index]["response"].clone()
    }

    #[track_caller]
    pub fn result(&self, index: usize) -> Value {
        self.response(index)["result"].take()
    }

    #[track_caller]
    pub fn column(&self, index: usize) -> Vec<String> {
        let rows = self.result(index)["rows"].take();
        rows.as_array().unwrap().iter().map(|row| row[0]["value"].as_str().unwrap().to_owned()).collect()
    }

    /// The code of a request that must have failed.
    #[track_caller]
    pub fn code(&self, index: usize) -> &str {
        self.json["results"][index]["error"]["code"].as_str().unwrap_or_else(|| panic!("{}", self.text))
    }

    /// Checks an HTTP error, both where Hrana clients look and where the control API's do.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, code: &str, words: &str) {
        assert_eq!(self.status, status, "{}", self.text);
        for error in [&self.json, &self.json["error"]] {
            assert_eq!(error["code"], code, "{}", self.text);
            assert!(error["message"].as_str().unwrap().contains(words), "{}", self.text);
        }
        let retryable = matches!(status, 429 | 503);
        assert_eq!(self.json["error"]["retryable"], retryable);
        assert_eq!(self.headers.contains_key("retry-after"), retryable);
        // `@libsql/client` reads the body only if the type is exactly this.
        assert_eq!(self.headers["content-type"], "application/json");
    }
}

pub fn execute(sql: &str) -> Value {
    json!({"type": "execute", "stmt": {"sql": sql}})
}

pub fn close() -> Value {
    json!({"type": "close"})
}

pub fn get_autocommit() -> Value {
    json!({"type": "get_autocommit"})
}

pub fn store_sql(id: i32, sql: &str) -> Value {
    json!({"type": "store_sql", "sql_id": id, "sql": sql})
}

pub fn execute_stored(id: i32) -> Value {
    json!({"type": "execute", "stmt": {"sql_id": id}})
}
