//! Requests to a server, and what each kind of failure promises.

use std::fmt;

use reqwest::Method;
use serde_json::{Value, json};

use crate::world::{Urls, World};

/// The codes that promise that nothing was committed.
const REFUSALS: &[&str] = &[
    "crashed",
    "fenced",
    "held_elsewhere",
    "overloaded",
    "stopped",
    "transaction_lost",
    "unavailable",
    "warm_timeout",
];

pub enum Failure {
    /// The request was not sent.
    Down,
    Refused(&'static str),
    /// It may have taken effect.
    Unknown(&'static str),
    /// No fault excuses this answer, so it ends the run.
    Unexpected(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down => f.write_str("the server is down"),
            Self::Refused(code) | Self::Unknown(code) => f.write_str(code),
            Self::Unexpected(answer) => f.write_str(answer),
        }
    }
}

impl From<Failure> for String {
    fn from(failure: Failure) -> Self {
        failure.to_string()
    }
}

/// What a client keeps between the requests of one transaction.
#[derive(Default)]
pub struct Session {
    baton: Value,
    client: Option<tokio_postgres::Client>,
}

/// Sends requests to one server, whichever process that is now.
#[derive(Clone, Copy)]
pub struct ServerClient<'a> {
    pub world: &'a World,
    pub host: usize,
}

impl ServerClient<'_> {
    pub async fn control(self, method: Method, path: &str, body: Value) -> Result<Value, Failure> {
        self.send(method, format!("{}/v1/db{path}", self.urls()?.control), body).await
    }

    /// Runs `statements` on `target` until one fails, and gives the rows of each.
    ///
    /// A `session` goes on from its last request and stays open. With none, a new one is used and closed.
    pub async fn sql(
        self,
        target: &str,
        session: Option<&mut Session>,
        statements: &[impl AsRef<str>],
    ) -> Result<Vec<Value>, Failure> {
        if self.world.is_postgres() {
            let mut own_session = Session::default();
            let session = session.unwrap_or(&mut own_session);
            return self.postgres(target, &mut session.client, statements).await;
        }
        let baton = session.map(|session| &mut session.baton);
        let steps = statements.iter().enumerate().map(|(step, sql)| {
            let condition = step.checked_sub(1).map(|step| json!({"type": "ok", "step": step}));
            json!({"stmt": {"sql": sql.as_ref()}, "condition": condition})
        });
        let mut requests = vec![json!({"type": "batch", "batch": {"steps": steps.collect::<Vec<_>>()}})];
        if baton.is_none() {
            requests.push(json!({"type": "close"}));
        }
        let url = format!("{}/db/{target}/v2/pipeline", self.urls()?.sql);
        let mut answer = self.send(Method::POST, url, json!({"baton": baton, "requests": requests})).await?;
        if let Some(baton) = baton {
            *baton = answer["baton"].take();
        }
        let result = &answer["results"][0];
        let steps = &answer["results"][0]["response"]["result"];
        let step_errors = steps["step_errors"].as_array().into_iter().flatten();
        if let Some(error) = step_errors.chain([&result["error"]]).find(|error| !error.is_null()) {
            return Err(self.classify(target, error));
        }
        let rows = (0..statements.len()).map(|step| steps["step_results"][step].get("rows").cloned());
        rows.collect::<Option<_>>().ok_or_else(|| self.unexpected(target, &answer))
    }

    fn urls(self) -> Result<Urls, Failure> {
        self.world.hosts[self.host].urls.lock().clone().ok_or(Failure::Down)
    }

    async fn send(self, method: Method, url: String, body: Value) -> Result<Value, Failure> {
        let lost = |error: reqwest::Error| match error {
            _ if error.is_connect() => Failure::Down,
            _ if error.is_timeout() => Failure::Unknown("no answer in time"),
            _ => Failure::Unknown("connection lost"),
        };
        let request = self.world.http.request(method, &url);
        let request = if body.is_null() { request } else { request.json(&body) };
        let response = request.send().await.map_err(lost)?;
        let status = response.status();
        let answer: Value =
            serde_json::from_slice(&response.bytes().await.map_err(lost)?).unwrap_or_default();
        if status.is_success() { Ok(answer) } else { Err(self.classify(&url, &answer["error"])) }
    }

    fn classify(self, asked: &str, error: &Value) -> Failure {
        match REFUSALS.iter().find(|code| error["code"] == **code) {
            Some(code) => Failure::Refused(code),
            None if error["code"] == "outcome_unknown" => Failure::Unknown("outcome_unknown"),
            None => self.unexpected(asked, error),
        }
    }

    /// Fails the run, for an answer that no fault excuses.
    pub fn unexpected(self, asked: &str, answer: &Value) -> Failure {
        let why = format!("server {} answered {asked} with {answer}", self.host);
        self.world.fail(why.clone());
        Failure::Unexpected(why)
    }
}

/// The first column of `rows`, as text.
pub fn column(rows: &Value) -> impl Iterator<Item = &str> {
    rows.as_array().into_iter().flatten().map(|row| row[0]["value"].as_str().unwrap_or_default())
}
