//! Parses the body of a Hrana request.
//!
//! The JSON is read into flat structs, not tagged enums, for which serde would first copy each subtree.

use dormouse_core::sql::{Condition, Statement, Value};
use dormouse_core::{Error, ErrorCode, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::item_limit::{self, Counted};
use super::value::Argument;
use crate::Limits;

/// Requests to run in order on one stream.
#[derive(Debug)]
pub(crate) struct Pipeline {
    pub baton: Option<String>,
    pub requests: Vec<Request>,
}

#[derive(Debug)]
pub(crate) enum Request {
    Execute(Stmt),
    Batch(Vec<(Option<Condition>, Stmt)>),
    Sequence(Sql),
    Describe(Sql),
    StoreSql(i32, String),
    CloseSql(i32),
    GetAutocommit,
    Close,
}

#[derive(Debug)]
pub(crate) enum Sql {
    Text(String),
    Stored(i32),
}

/// A statement whose text may still have to be looked up.
#[derive(Debug)]
pub(crate) struct Stmt {
    pub(super) sql: Sql,
    pub(super) args: Vec<Value>,
    pub(super) named_args: Vec<(String, Value)>,
    pub(super) want_rows: bool,
}

impl Request {
    /// The SQL that it runs or describes.
    pub fn texts_mut(&mut self) -> Vec<&mut Sql> {
        match self {
            Self::Execute(stmt) => vec![&mut stmt.sql],
            Self::Batch(steps) => steps.iter_mut().map(|(_, stmt)| &mut stmt.sql).collect(),
            Self::Sequence(sql) | Self::Describe(sql) => vec![sql],
            Self::StoreSql(..) | Self::CloseSql(_) | Self::GetAutocommit | Self::Close => Vec::new(),
        }
    }
}

impl Stmt {
    pub fn resolve(self, text_of: impl FnOnce(Sql) -> Result<String>) -> Result<Statement> {
        let Self { sql, args, named_args, want_rows } = self;
        Ok(Statement { sql: text_of(sql)?, args, named_args, want_rows })
    }
}

/// Reads the body of `pipeline`.
pub(crate) fn parse_pipeline(body: &[u8], limits: &Limits) -> Result<Pipeline> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with \"requests\"")]
    struct Body {
        baton: Option<String>,
        requests: Vec<Counted<JsonRequest>>,
    }
    let Body { baton, requests } = parse(body, limits)?;
    check_count(requests.len(), "requests", limits)?;
    check_count(requests.iter().map(|request| request.0.statements()).sum(), "statements", limits)?;
    let checked = requests.into_iter().enumerate().map(|(index, Counted(request))| {
        request.check(limits).map_err(|error| error.context(format_args!("request {index}")))
    });
    Ok(Pipeline { baton, requests: checked.collect::<Result<_>>()? })
}

/// Reads the body of `cursor`, as a pipeline of one batch.
pub(crate) fn parse_cursor(body: &[u8], limits: &Limits) -> Result<Pipeline> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with \"batch\"")]
    struct Body {
        baton: Option<String>,
        batch: JsonBatch,
    }
    let Body { baton, batch } = parse(body, limits)?;
    Ok(Pipeline { baton, requests: vec![batch.check(limits)?] })
}

/// Reads the body of Hrana 1's `execute` or `batch`, as a pipeline that then closes its stream.
pub(crate) fn parse_version_1(body: &[u8], limits: &Limits) -> Result<Pipeline> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with \"stmt\" or \"batch\"")]
    struct Body {
        stmt: Option<JsonStmt>,
        batch: Option<JsonBatch>,
    }
    let request = match parse(body, limits)? {
        Body { stmt: Some(stmt), batch: None } => Request::Execute(stmt.check()?),
        Body { stmt: None, batch: Some(batch) } => batch.check(limits)?,
        _ => return Err(Error::invalid("give \"stmt\" to v1/execute, or \"batch\" to v1/batch")),
    };
    Ok(Pipeline { baton: None, requests: vec![request, Request::Close] })
}

pub(super) fn parse<T: DeserializeOwned>(body: &[u8], limits: &Limits) -> Result<T> {
    const MAX_CAUSE_BYTES: usize = 400;
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let max = limits.max_statements;
    // There may be that many requests, and that many steps besides.
    item_limit::within(max.saturating_mul(2), || serde_json::from_slice(body)).map_err(|error| {
        let cause = error.to_string();
        if cause.starts_with(item_limit::OVER_LIMIT) {
            let message =
                format!("the body has too many statements, and the limit is {max}; send them in parts");
            return Error::new(ErrorCode::TooLarge, message);
        }
        // Only conditions nest without end: unknown fields are skipped with no recursion.
        if cause.starts_with("recursion limit") {
            return too_deep(limits);
        }
        let cause = cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)].replace(char::is_control, " ");
        Error::invalid(format!("the body is not a Hrana request in JSON: {cause}"))
    })
}

pub(super) fn check_count(count: usize, what: &str, limits: &Limits) -> Result<()> {
    let max = limits.max_statements;
    if count > max {
        let message = format!("the body has {count} {what}, and the limit is {max}; send them in parts");
        return Err(Error::new(ErrorCode::TooLarge, message));
    }
    Ok(())
}

pub(super) fn too_deep(limits: &Limits) -> Error {
    let max = limits.max_condition_depth;
    Error::new(ErrorCode::TooLarge, format!("a condition nests more than {max} deep; flatten it"))
}

/// `own` is the index of the step whose condition names `step`.
pub(super) fn earlier_step(step: usize, own: usize) -> Result<usize> {
    if step >= own {
        return Err(Error::invalid(format!("its condition names step {step}; name an earlier step")));
    }
    Ok(step)
}

pub(super) fn required<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| Error::invalid(format!("the field {name:?} is missing")))
}

pub(super) fn one_of(sql: Option<String>, sql_id: Option<i32>) -> Result<Sql> {
    match (sql, sql_id) {
        (Some(text), None) => Ok(Sql::Text(text)),
        (None, Some(id)) => Ok(Sql::Stored(id)),
        _ => Err(Error::invalid("give exactly one of \"sql\" and \"sql_id\"")),
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a request such as {\"type\": \"close\"}")]
struct JsonRequest {
    r#type: RequestType,
    stmt: Option<JsonStmt>,
    batch: Option<JsonBatch>,
    sql: Option<String>,
    sql_id: Option<i32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum RequestType {
    Execute,
    Batch,
    Sequence,
    Describe,
    StoreSql,
    CloseSql,
    GetAutocommit,
    Close,
}

impl JsonRequest {
    fn statements(&self) -> usize {
        self.batch.as_ref().map_or(usize::from(self.stmt.is_some()), |batch| batch.steps.len())
    }

    fn check(self, limits: &Limits) -> Result<Request> {
        Ok(match self.r#type {
            RequestType::Execute => Request::Execute(required(self.stmt, "stmt")?.check()?),
            RequestType::Batch => required(self.batch, "batch")?.check(limits)?,
            RequestType::Sequence => Request::Sequence(one_of(self.sql, self.sql_id)?),
            RequestType::Describe => Request::Describe(one_of(self.sql, self.sql_id)?),
            RequestType::StoreSql => {
                Request::StoreSql(required(self.sql_id, "sql_id")?, required(self.sql, "sql")?)
            }
            RequestType::CloseSql => Request::CloseSql(required(self.sql_id, "sql_id")?),
            RequestType::GetAutocommit => Request::GetAutocommit,
            RequestType::Close => Request::Close,
        })
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a statement such as {\"sql\": \"SELECT 1\"}")]
pub(super) struct JsonStmt {
    sql: Option<String>,
    sql_id: Option<i32>,
    args: Option<Vec<Argument>>,
    named_args: Option<Vec<JsonNamedArg>>,
    want_rows: Option<bool>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"name\" and \"value\"")]
struct JsonNamedArg {
    name: String,
    value: Argument,
}

impl JsonStmt {
    pub fn check(self) -> Result<Stmt> {
        Ok(Stmt {
            sql: one_of(self.sql, self.sql_id)?,
            args: self.args.into_iter().flatten().map(|arg| arg.0).collect(),
            named_args: self.named_args.into_iter().flatten().map(|arg| (arg.name, arg.value.0)).collect(),
            want_rows: self.want_rows.unwrap_or(true),
        })
    }
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"steps\"")]
pub(super) struct JsonBatch {
    steps: Vec<Counted<JsonStep>>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"stmt\"")]
struct JsonStep {
    condition: Option<JsonCondition>,
    stmt: JsonStmt,
}

impl JsonBatch {
    pub fn check(self, limits: &Limits) -> Result<Request> {
        check_count(self.steps.len(), "statements", limits)?;
        let check = |index, step: JsonStep| {
            let condition = step.condition.map(|condition| condition.check(index, 1, limits)).transpose()?;
            Ok((condition, step.stmt.check()?))
        };
        let steps = self.steps.into_iter().enumerate().map(|(index, Counted(step))| {
            check(index, step).map_err(|error: Error| error.context(format_args!("step {index}")))
        });
        steps.collect::<Result<_>>().map(Request::Batch)
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a condition such as {\"type\": \"ok\", \"step\": 0}")]
struct JsonCondition {
    r#type: ConditionType,
    step: Option<usize>,
    cond: Option<Box<JsonCondition>>,
    conds: Option<Vec<JsonCondition>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum ConditionType {
    Ok,
    Error,
    Not,
    And,
    Or,
    IsAutocommit,
}

impl JsonCondition {
    /// `own` is the index of the step that has this condition.
    fn check(self, own: usize, depth: usize, limits: &Limits) -> Result<Condition> {
        if depth > limits.max_condition_depth {
            return Err(too_deep(limits));
        }
        let earlier = || earlier_step(required(self.step, "step")?, own);
        let inner = |condition: Self| condition.check(own, depth + 1, limits);
        let all = || required(self.conds, "conds")?.into_iter().map(inner).collect::<Result<_>>();
        Ok(match self.r#type {
            ConditionType::Ok => Condition::Ok(earlier()?),
            ConditionType::Error => Condition::Error(earlier()?),
            ConditionType::Not => Condition::Not(Box::new(inner(*required(self.cond, "cond")?)?)),
            ConditionType::And => Condition::And(all()?),
            ConditionType::Or => Condition::Or(all()?),
            ConditionType::IsAutocommit => Condition::IsAutocommit,
        })
    }
}
