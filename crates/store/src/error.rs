//! What can go wrong in the store.

use std::sync::Arc;

use dormouse_core::{BranchRef, DatabaseName, ErrorCode, format_duration};

use crate::conflict::LeaseConflict;

/// A result with the store's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of a store operation.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store's URL, or its settings in the environment, cannot be used.
    #[error("{0}")]
    BadUrl(String),
    /// The store does not enforce create-if-absent and replace-if-unchanged.
    #[error(
        "the store cannot be used, because it does not honour conditional writes ({0}); use a folder, or a \
         bucket that enforces If-None-Match and If-Match"
    )]
    NoConditionalWrites(String),
    /// A request failed or timed out. A write may still take effect.
    #[error(
        "the store failed to {action} {key}: {reason}; check its address, credentials and free space, then try again"
    )]
    #[non_exhaustive]
    Unavailable {
        /// What was asked of it.
        action: &'static str,
        /// The object's name.
        key: String,
        /// The root cause, in one line.
        reason: String,
        /// The store client's own error.
        #[source]
        source: Option<Arc<object_store::Error>>,
    },
    /// Others kept changing a record.
    #[error("{0} kept changing under this request; try again")]
    Contended(String),
    /// An object is damaged, or absent where it is needed.
    #[error("the stored object {key} {problem}; it was left as it is, so restore its database from a backup")]
    #[non_exhaustive]
    Corrupt {
        /// The object's name.
        key: String,
        /// What is wrong with it.
        problem: String,
    },
    /// An object needs a newer release.
    #[error("the stored object {key} needs {needs}, which this release cannot read; upgrade Dormouse")]
    #[non_exhaustive]
    NewerFormat {
        /// The object's name.
        key: String,
        /// The format or feature.
        needs: String,
    },
    /// There is no such database.
    #[error("there is no database \"{0}\"; create it first, or undelete it if it was deleted")]
    NoDatabase(DatabaseName),
    /// The database has no such branch.
    #[error("there is no branch \"{0}\"; list the branches of {db}", db = .0.db)]
    NoBranch(BranchRef),
    /// The database or branch exists already.
    #[error("\"{0}\" already exists; choose another name, or use `if_not_exists`")]
    AlreadyExists(String),
    /// A create or a reset may have taken effect, and the store no longer shows whether it did.
    #[error("{change} may have taken effect, so look before you repeat it: {cause}")]
    #[non_exhaustive]
    OutcomeUnknown {
        /// What was asked for.
        change: String,
        /// Why its outcome is not known.
        cause: String,
    },
    /// Another holder's lease has not run out.
    #[error(
        "{} is held by {}{}, whose lease has up to {} left; use that host, or try again once it has stopped",
        .0.target, .0.holder, .0.endpoint.as_ref().map(|at| format!(" at {at}")).unwrap_or_default(),
        format_duration(.0.free_in)
    )]
    Held(Box<LeaseConflict>),
    /// Another holder took the lease, or the branch was deleted or reset.
    #[error("the writer of {0} was replaced, or the branch was deleted or reset; try again")]
    Fenced(BranchRef),
    /// The operation is refused as it was asked.
    #[error(transparent)]
    Refused(#[from] dormouse_core::Error),
}

impl Error {
    pub(crate) fn corrupt(key: impl ToString, problem: impl Into<String>) -> Self {
        Self::Corrupt { key: key.to_string(), problem: problem.into() }
    }

    pub(crate) fn missing(key: impl ToString) -> Self {
        Self::corrupt(key, "is missing")
    }

    pub(crate) fn not_a_store() -> Self {
        let message = "there is no store there, or no server has ever used it; check its path or URL";
        dormouse_core::Error::new(ErrorCode::NotFound, message).into()
    }

    /// For a create whose write may have landed before a delete did. Another try could undo that delete.
    pub(crate) fn overtaken_create(name: &impl std::fmt::Display) -> Self {
        let cause = "that name was in use meanwhile, and has been deleted".to_owned();
        Self::OutcomeUnknown { change: format!("the create of \"{name}\""), cause }
    }

    /// The code that callers see.
    pub fn code(&self) -> ErrorCode {
        match self {
            Self::BadUrl(_) => ErrorCode::InvalidArgument,
            Self::NoConditionalWrites(_) => ErrorCode::Unsupported,
            Self::Unavailable { .. } | Self::Contended(_) => ErrorCode::Unavailable,
            Self::Corrupt { .. } => ErrorCode::Corrupt,
            Self::NewerFormat { .. } => ErrorCode::NewerFormat,
            Self::NoDatabase(_) | Self::NoBranch(_) => ErrorCode::NotFound,
            Self::AlreadyExists(_) => ErrorCode::AlreadyExists,
            Self::OutcomeUnknown { .. } => ErrorCode::OutcomeUnknown,
            Self::Held(_) => ErrorCode::HeldElsewhere,
            Self::Fenced(_) => ErrorCode::Fenced,
            Self::Refused(error) => error.code(),
        }
    }

    /// Whether the same call may succeed later.
    pub fn retryable(&self) -> bool {
        self.code().retryable()
    }
}

impl From<Error> for dormouse_core::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(error) => error,
            other => Self::new(other.code(), other.to_string()).with_source(other),
        }
    }
}
