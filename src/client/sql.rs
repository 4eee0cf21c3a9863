//! Just enough of a Hrana client to run a script.

use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use dormouse_core::sql::{Column, Rows, Value};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Client;
use super::port::Port;
use crate::{BranchRef, Error, ErrorCode, Result};

/// A SQL connection to a SQLite branch, for scripts. A transaction may span calls.
///
/// [`close`](Self::close) it: a transaction that is dropped keeps its lock until the server gives up on it.
#[derive(Debug)]
pub struct SqlSession {
    port: Port,
    path: String,
    baton: Option<String>,
    in_transaction: bool,
}

/// Which statements of a batch run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Batch {
    UntilError,
    #[cfg(feature = "fleet")]
    All,
}

impl Client {
    /// Opens a session over the data port. The branch wakes at its first statement.
    pub async fn sql(&self, db: &str, branch: &str) -> Result<SqlSession> {
        let target = BranchRef::new(db, branch)?;
        let port = self.data(&target).await?.clone();
        let path = format!("db/{target}/v3/pipeline");
        Ok(SqlSession { port, path, baton: None, in_transaction: false })
    }
}

impl SqlSession {
    /// Runs statements in one round trip, up to the first that fails, and gives a result for each that ran.
    ///
    /// Outside a transaction each commits by itself. All that was committed is durable on return.
    pub async fn run(&mut self, statements: &[&str]) -> Result<Vec<Result<Rows>>> {
        self.run_batch(statements, Batch::UntilError, false).await
    }

    /// With `closes`, the same round trip ends the session as [`close`](Self::close) does. A later call begins a new one.
    pub(crate) async fn run_batch(
        &mut self,
        statements: &[&str],
        batch: Batch,
        closes: bool,
    ) -> Result<Vec<Result<Rows>>> {
        let steps = statements.iter().enumerate().map(|(index, sql)| {
            let before = index.checked_sub(1).filter(|_| batch == Batch::UntilError);
            let condition = before.map(|step| json!({"type": "ok", "step": step}));
            json!({"condition": condition, "stmt": {"sql": sql, "want_rows": true}})
        });
        let steps = json!({"type": "batch", "batch": {"steps": steps.collect::<Vec<_>>()}});
        let end = json!({"type": if closes { "close" } else { "get_autocommit" }});
        let mut results = self.send(json!([steps, end])).await?.into_iter();
        let (result, state) = results.next().zip(results.next()).ok_or_else(malformed)?;
        if let Some(is_autocommit) =
            state.response.and_then(|response| response.is_autocommit).or(closes.then_some(true))
        {
            self.in_transaction = !is_autocommit;
        }
        if let Some(error) = result.error {
            return Err(error.into());
        }
        let steps = result.response.and_then(|response| response.result).ok_or_else(malformed)?;
        let mut ran = Vec::with_capacity(statements.len());
        for step in steps.step_results.into_iter().zip(steps.step_errors) {
            match step {
                (_, Some(error)) => {
                    ran.push(Err(error.into()));
                    if batch == Batch::UntilError {
                        return Ok(ran);
                    }
                }
                (rows, None) => ran.push(Ok(rows.and_then(JsonRows::decode).ok_or_else(malformed)?)),
            }
        }
        if ran.len() == statements.len() { Ok(ran) } else { Err(malformed()) }
    }

    /// Whether the server may keep something for it.
    #[cfg(feature = "fleet")]
    pub(crate) fn has_stream(&self) -> bool {
        self.baton.is_some()
    }

    /// Has the next call begin a new session.
    #[cfg(feature = "fleet")]
    pub(crate) fn forget_stream(&mut self) {
        (self.baton, self.in_transaction) = (None, false);
    }

    /// Whether a transaction was open after the last statement.
    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Ends the session, and rolls back any open transaction.
    pub async fn close(mut self) -> Result<()> {
        if self.baton.is_some() {
            self.send(json!([{"type": "close"}])).await?;
        }
        Ok(())
    }

    async fn send(&mut self, requests: serde_json::Value) -> Result<Vec<JsonResult>> {
        #[derive(Deserialize)]
        struct Body {
            baton: Option<String>,
            results: Vec<JsonResult>,
        }
        let request = self.port.request(Method::POST, &self.path);
        let body: Body =
            self.port.json(request.json(&json!({"baton": self.baton, "requests": requests}))).await?;
        self.baton = body.baton;
        Ok(body.results)
    }
}

fn malformed() -> Error {
    let message =
        "the server's answer is not Hrana 3; the statements may have run, so look before you repeat them";
    Error::new(ErrorCode::OutcomeUnknown, message)
}

#[derive(Deserialize)]
struct JsonResult {
    response: Option<JsonResponse>,
    error: Option<JsonError>,
}

#[derive(Deserialize)]
struct JsonResponse {
    result: Option<JsonSteps>,
    is_autocommit: Option<bool>,
}

#[derive(Deserialize)]
struct JsonSteps {
    step_results: Vec<Option<JsonRows>>,
    step_errors: Vec<Option<JsonError>>,
}

#[derive(Deserialize)]
struct JsonError {
    message: String,
    code: ErrorCode,
    extended_code: Option<String>,
}

impl From<JsonError> for Error {
    fn from(error: JsonError) -> Self {
        match error.extended_code {
            Some(sql_code) => Self::sql(&sql_code, error.message),
            None => Self::new(error.code, error.message),
        }
    }
}

#[derive(Deserialize)]
struct JsonRows {
    cols: Vec<Column>,
    rows: Vec<Vec<JsonValue>>,
    affected_row_count: u64,
    last_insert_rowid: Option<String>,
    #[serde(default)]
    rows_read: u64,
    #[serde(default)]
    rows_written: u64,
    #[serde(default)]
    query_duration_ms: f64,
}

impl JsonRows {
    fn decode(self) -> Option<Rows> {
        let rows = self.rows.into_iter().map(|row| row.into_iter().map(JsonValue::decode).collect());
        let rowid = self.last_insert_rowid.and_then(|rowid| rowid.parse().ok());
        let mut rows = Rows::new(self.cols, rows.collect::<Option<_>>()?);
        rows.stats.rows_read = self.rows_read;
        rows.stats.rows_written = self.rows_written;
        rows.stats.duration = Duration::try_from_secs_f64(self.query_duration_ms / 1000.0).ok()?;
        Some(rows.with_changes(self.affected_row_count, rowid))
    }
}

#[derive(Deserialize)]
struct JsonValue {
    r#type: String,
    /// Raw, because serde_json would round some floats and refuse infinity.
    value: Option<Box<RawValue>>,
    base64: Option<String>,
}

impl JsonValue {
    fn decode(self) -> Option<Value> {
        let raw = self.value.as_deref().map(RawValue::get);
        Some(match self.r#type.as_str() {
            "null" => Value::Null,
            "integer" => Value::Integer(raw?.trim_matches('"').parse().ok()?),
            "float" => Value::Real(raw?.parse().ok()?),
            "text" => Value::Text(serde_json::from_str(raw?).ok()?),
            "blob" => Value::Blob(STANDARD_NO_PAD.decode(self.base64?.trim_end_matches('=')).ok()?),
            _ => return None,
        })
    }
}
