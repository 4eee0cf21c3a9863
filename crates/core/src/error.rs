//! The error that callers see, in process and over HTTP alike.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A result with Dormouse's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, with one variant for each thing that a caller would do differently.
///
/// In JSON a code is spelled in snake case, such as `not_found`. Codes are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// A name, setting or request is malformed.
    InvalidArgument,
    /// The token is missing, wrong, expired or revoked.
    Unauthorized,
    /// The caller may not do this.
    Forbidden,
    /// There is no such database, branch or route.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// The branch has children, and the delete did not ask for a cascade.
    HasChildren,
    /// The branch is `main` or is marked `protected`.
    Protected,
    /// The LSN or time is outside the history that is kept.
    OutOfRange,
    /// The engine or the store cannot do this.
    Unsupported,
    /// A request, result, transaction or branch is over its limit.
    TooLarge,
    /// A queue is full. Nothing was done.
    Overloaded,
    /// The store or the server did not answer. Nothing was committed.
    Unavailable,
    /// A live writer elsewhere holds the lease, and cannot be reached from here.
    HeldElsewhere,
    /// The branch did not become ready within `warm_deadline`.
    WarmTimeout,
    /// The engine or its actor failed.
    Crashed,
    /// The writer had stopped. The request did not run, so it is safe to send to the next writer.
    Stopped,
    /// The writer lost its lease. Nothing was committed.
    Fenced,
    /// A commit may or may not be durable. Look before you repeat it.
    OutcomeUnknown,
    /// The transaction was rolled back, because it was abandoned or its writer stopped.
    TransactionLost,
    /// A stored object is damaged or missing.
    Corrupt,
    /// A stored object was written by a newer release.
    NewerFormat,
    /// The engine refused the statement. [`Error::sql_code`] says why.
    Sql,
    /// A code that this release does not know.
    #[serde(other)]
    Unknown,
}

impl ErrorCode {
    /// The HTTP status that carries this code.
    pub fn http_status(self) -> u16 {
        match self {
            Self::InvalidArgument | Self::OutOfRange | Self::Unsupported | Self::Sql => 400,
            Self::Unauthorized => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            // Not 5xx, which proxies and clients repeat by themselves.
            Self::AlreadyExists
            | Self::HasChildren
            | Self::Protected
            | Self::OutcomeUnknown
            | Self::TransactionLost
            | Self::Corrupt
            | Self::NewerFormat
            | Self::Unknown => 409,
            Self::TooLarge => 413,
            Self::Overloaded => 429,
            Self::Unavailable
            | Self::HeldElsewhere
            | Self::WarmTimeout
            | Self::Crashed
            | Self::Stopped
            | Self::Fenced => 503,
        }
    }

    /// Whether the same request is safe to repeat, and may succeed later.
    pub fn retryable(self) -> bool {
        matches!(self.http_status(), 429 | 503)
    }
}

/// A failure: a stable [`ErrorCode`], and one line that names the cause and the cure.
#[derive(Clone, Debug, Deserialize)]
pub struct Error {
    code: ErrorCode,
    message: String,
    #[serde(default)]
    sql_code: Option<Box<str>>,
    #[serde(skip)]
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error with this code. The message should name the cause and the cure.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), sql_code: None, source: None }
    }

    /// An [`ErrorCode::InvalidArgument`].
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::InvalidArgument, message)
    }

    /// An [`ErrorCode::Sql`], with the engine's own name for it, such as `SQLITE_CONSTRAINT_UNIQUE`.
    pub fn sql(sql_code: &str, message: impl Into<String>) -> Self {
        Self { sql_code: Some(sql_code.into()), ..Self::new(ErrorCode::Sql, message) }
    }

    /// Keeps the error that caused this one. It does not cross a process boundary.
    #[must_use]
    pub fn with_source(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    /// Puts `context` and a colon before the message.
    #[must_use]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{context}: {}", self.message);
        self
    }

    /// What went wrong.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The cause and the cure.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The engine's own name for an [`ErrorCode::Sql`].
    pub fn sql_code(&self) -> Option<&str> {
        self.sql_code.as_deref()
    }

    /// Whether the same request is safe to repeat, and may succeed later.
    pub fn retryable(&self) -> bool {
        self.code.retryable()
    }
}

/// A failure.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
struct Body<'a> {
    code: ErrorCode,
    /// The cause and the cure.
    message: &'a str,
    /// Whether the same request is safe to repeat, and may succeed later.
    retryable: bool,
    /// The engine's own name for a code of `sql`.
    #[serde(skip_serializing_if = "Option::is_none")]
    sql_code: Option<&'a str>,
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for Error {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Error".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        Body::json_schema(generator)
    }
}

impl Serialize for Error {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Body {
            code: self.code,
            message: &self.message,
            retryable: self.retryable(),
            sql_code: self.sql_code(),
        }
        .serialize(serializer)
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.code, &self.message, &self.sql_code) == (other.code, &other.message, &other.sql_code)
    }
}

impl Eq for Error {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_has_the_code_the_message_and_retryable() {
        let error = Error::new(ErrorCode::HeldElsewhere, "busy");
        let body = serde_json::to_value(&error).unwrap();
        assert_eq!(body, json!({"code": "held_elsewhere", "message": "busy", "retryable": true}));
        assert_eq!(serde_json::from_value::<Error>(body).unwrap(), error);
    }

    #[test]
    fn neither_an_unknown_outcome_nor_an_unknown_code_is_retryable() {
        let newer: Error = serde_json::from_value(json!({"code": "from_the_future", "message": ""})).unwrap();
        assert_eq!(newer.code(), ErrorCode::Unknown);
        assert!(!newer.retryable());
        assert!(!ErrorCode::OutcomeUnknown.retryable());
    }
}
