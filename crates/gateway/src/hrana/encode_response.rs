//! Encodes the body of a Hrana response.

use dormouse_core::sql::{Column, Outcome, Rows, Stats, Value};
use dormouse_core::{Error, Result};
use serde::{Serialize, Serializer};

use super::chunks::{Chunks, Placeholder, RowFormat, write};
use super::value::Cell;
use super::{Answer, Reply};

/// The body that answers `pipeline`.
pub(crate) fn encode_pipeline(baton: Option<&str>, answers: Vec<Answer>) -> Chunks {
    #[derive(Serialize)]
    struct Body<'a> {
        #[serde(flatten)]
        head: Head<'a>,
        results: Vec<StreamResult<'a>>,
    }
    let results = answers.iter().map(|answer| match answer {
        Ok(reply) => StreamResult { response: Some(reply.into()), status: Status::Ok },
        Err(error) => StreamResult { response: None, status: Status::Error { error: error.into() } },
    });
    let mut body = Vec::new();
    line(&mut body, Body { head: Head { baton, base_url: () }, results: results.collect() });
    with_rows(body, answers)
}

/// The body that answers Hrana 1's `execute` or `batch`.
pub(crate) fn encode_version_1(reply: Reply) -> Chunks {
    let mut body = Vec::new();
    line(&mut body, Response::from(&reply));
    with_rows(body, vec![Ok(reply)])
}

/// Fills the placeholders of `body` with the rows of `answers`, each statement's as an array.
pub(super) fn with_rows(body: Vec<u8>, answers: Vec<Answer>) -> Chunks {
    let row = |body: &mut Vec<u8>, row: &[Value], is_first: bool| {
        body.push(if is_first { b'[' } else { b',' });
        write(body, Row(row));
    };
    let end = |body: &mut Vec<u8>, stats: &Stats, is_empty: bool| {
        let Stats { rows_read, rows_written, duration, .. } = stats;
        let open = if is_empty { "[" } else { "" };
        let millis = duration.as_micros() as f64 / 1000.0;
        let fields = format!(
            r#""rows_read":{rows_read},"rows_written":{rows_written},"query_duration_ms":{millis:?}"#
        );
        body.extend(format!("{open}],{fields}").as_bytes());
    };
    let mark_failed = |ending: &[u8], error: &Error| {
        // Only numbers and brackets come between a read's rows and its status.
        let ok = br#""type":"ok"}"#;
        let mut failed = Vec::new();
        let at = ending.windows(ok.len()).position(|text| text == ok).expect("it was written as a success");
        write(&mut failed, Status::Error { error: error.into() });
        [&ending[..at], &failed[1..], &ending[at + ok.len()..]].concat()
    };
    Chunks::new(body, answers, RowFormat { row, end, mark_failed })
}

/// The lines that answer `cursor`, whose one request was a batch.
pub(crate) fn encode_cursor(baton: Option<&str>, answers: Vec<Answer>) -> Chunks {
    let mut body = Vec::new();
    line(&mut body, Head { baton, base_url: () });
    let steps = match &answers[..] {
        [Ok(Reply::Ran(Outcome::Batch(steps)))] => &steps[..],
        [Err(error)] => {
            line(&mut body, Entry::Error { error: error.into() });
            &[]
        }
        _ => unreachable!("a cursor is one batch"),
    };
    for (step, result) in steps.iter().enumerate() {
        match result {
            None => {}
            Some(Err(error)) => line(&mut body, Entry::StepError { step, error: error.into() }),
            Some(Ok(rows)) => {
                line(&mut body, Entry::StepBegin { step, cols: &rows.columns });
                write(&mut body, Placeholder);
                line(&mut body, Entry::StepEnd(rows.into()));
            }
        }
    }
    let row = |body: &mut Vec<u8>, row: &[Value], _| line(body, Entry::Row { row: Row(row) });
    let mark_failed = |_: &[u8], error: &Error| {
        let mut ending = Vec::new();
        line(&mut ending, Entry::StepError { step: 0, error: error.into() });
        ending
    };
    Chunks::new(body, answers, RowFormat { row, end: |_, _, _| {}, mark_failed })
}

fn line(body: &mut Vec<u8>, value: impl Serialize) {
    write(body, value);
    body.push(b'\n');
}

#[derive(Serialize)]
struct Head<'a> {
    baton: Option<&'a str>,
    /// Always null: the client keeps its URL.
    base_url: (),
}

/// The status comes last, so that a read can still fail after some of its rows have left.
#[derive(Serialize)]
struct StreamResult<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    response: Option<Response<'a>>,
    #[serde(flatten)]
    status: Status<'a>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Status<'a> {
    Ok,
    Error { error: JsonError<'a> },
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Response<'a> {
    Execute { result: StmtResult<'a> },
    Batch { result: BatchResult<'a> },
    Sequence,
    Describe { result: DescribeResult<'a> },
    StoreSql,
    CloseSql,
    GetAutocommit { is_autocommit: bool },
    Close,
}

impl<'a> From<&'a Reply> for Response<'a> {
    fn from(reply: &'a Reply) -> Self {
        match reply {
            Reply::Ran(Outcome::Rows(rows)) => Self::Execute { result: rows.into() },
            Reply::Ran(Outcome::Batch(steps)) => Self::Batch {
                result: BatchResult {
                    step_results: steps
                        .iter()
                        .map(|step| step.as_ref()?.as_ref().ok().map(Into::into))
                        .collect(),
                    step_errors: steps
                        .iter()
                        .map(|step| step.as_ref()?.as_ref().err().map(Into::into))
                        .collect(),
                    replication_index: (),
                },
            },
            Reply::Ran(Outcome::Done) => Self::Sequence,
            Reply::Ran(Outcome::Description(description)) => Self::Describe {
                result: DescribeResult {
                    params: description.params.iter().map(|name| Param { name: name.as_deref() }).collect(),
                    cols: &description.columns,
                    is_explain: description.is_explain,
                    is_readonly: description.is_readonly,
                },
            },
            Reply::Ran(Outcome::Autocommit(is)) => Self::GetAutocommit { is_autocommit: *is },
            Reply::StoredSql => Self::StoreSql,
            Reply::ClosedSql => Self::CloseSql,
            Reply::Closed => Self::Close,
        }
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Entry<'a> {
    StepBegin { step: usize, cols: &'a [Column] },
    Row { row: Row<'a> },
    StepEnd(Effect),
    StepError { step: usize, error: JsonError<'a> },
    Error { error: JsonError<'a> },
}

#[derive(Serialize)]
pub(super) struct StmtResult<'a> {
    cols: &'a [Column],
    /// Also stands for the stats.
    rows: Placeholder,
    #[serde(flatten)]
    effect: Effect,
    /// Always null, since no client has a replica to wait for.
    replication_index: (),
}

impl<'a> From<&'a Rows> for StmtResult<'a> {
    fn from(rows: &'a Rows) -> Self {
        Self { cols: &rows.columns, rows: Placeholder, effect: rows.into(), replication_index: () }
    }
}

pub(super) struct Row<'a>(pub &'a [Value]);

impl Serialize for Row<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(Cell))
    }
}

#[derive(Serialize)]
pub(super) struct Effect {
    pub affected_row_count: u64,
    pub last_insert_rowid: Option<String>,
}

impl From<&Rows> for Effect {
    fn from(rows: &Rows) -> Self {
        let last_insert_rowid = rows.last_insert_rowid.map(|rowid| rowid.to_string());
        Self { affected_row_count: rows.rows_affected, last_insert_rowid }
    }
}

#[derive(Serialize)]
pub(super) struct BatchResult<'a> {
    step_results: Vec<Option<StmtResult<'a>>>,
    step_errors: Vec<Option<JsonError<'a>>>,
    replication_index: (),
}

#[derive(Serialize)]
pub(super) struct DescribeResult<'a> {
    params: Vec<Param<'a>>,
    cols: &'a [Column],
    is_explain: bool,
    is_readonly: bool,
}

#[derive(Serialize)]
struct Param<'a> {
    name: Option<&'a str>,
}

#[derive(Serialize)]
pub(super) struct JsonError<'a> {
    message: &'a str,
    code: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    extended_code: Option<&'a str>,
}

/// Programs written for libSQL compare an error's code with a primary code, such as SQLITE_CONSTRAINT.
pub(crate) fn error_code(error: &Error) -> String {
    let Some(code) = error.sql_code() else {
        return serde_json::json!(error.code()).as_str().unwrap_or_default().to_owned();
    };
    code.match_indices('_').nth(1).map_or(code, |(end, _)| &code[..end]).to_owned()
}

impl<'a> From<&'a Error> for JsonError<'a> {
    fn from(error: &'a Error) -> Self {
        Self { message: error.message(), code: error_code(error), extended_code: error.sql_code() }
    }
}
