//! What may be done to a branch: by anyone, and by the bearer of a token.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{BranchName, BranchRef, Error, ErrorCode, Result};

/// What a branch's clients may do, whatever their tokens allow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Access {
    /// Read and write.
    #[default]
    ReadWrite,
    /// Only read. Its engine refuses writes.
    ReadOnly,
    /// Nothing. It is stopped, and does not wake.
    Blocked,
}

impl Access {
    /// Why `target` refuses a write, if it does.
    pub fn refusal(self, target: &BranchRef) -> Option<Error> {
        let message = || format!("{target} is {self}; its operator can set its access to read-write");
        (self != Self::ReadWrite).then(|| Error::new(ErrorCode::Forbidden, message()))
    }

    /// Fails if `target` is blocked.
    pub fn admit(self, target: &BranchRef) -> Result<()> {
        self.refusal(target).filter(|_| self == Self::Blocked).map_or(Ok(()), Err)
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ReadWrite => "read-write",
            Self::ReadOnly => "read-only",
            Self::Blocked => "blocked",
        })
    }
}

impl FromStr for Access {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let spelled = text.to_ascii_lowercase().replace('_', "-");
        let known = [Self::ReadWrite, Self::ReadOnly, Self::Blocked];
        known.into_iter().find(|access| access.to_string() == spelled).ok_or_else(|| {
            Error::invalid(format!("{text:?} is no kind of access; write read-write, read-only or blocked"))
        })
    }
}

/// What a token is good for, within its database. With no branch and no prefix, that is every branch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Scope {
    /// A branch that it may use.
    pub branch: Option<BranchName>,
    /// It may create, use, reset and delete the branches whose names start with this. `main` is never one.
    pub manage_prefix: Option<String>,
    /// It may not write.
    pub read_only: bool,
    /// The one PostgreSQL role that it logs in as. Such a token cannot export.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// The longest `ttl` that it may give a branch. One that it creates with none gets this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_ttl_ms: Option<u64>,
    /// It is of no one database. It may create the databases whose names start with this, and do to them all that the admin may.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub database_prefix: Option<String>,
    /// With that prefix, a branch outside it that it may use as a template.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub template: Option<String>,
}

impl Scope {
    /// Whether it may use `branch`.
    pub fn covers(&self, branch: &BranchName) -> bool {
        let is_whole = self.branch.is_none() && self.manage_prefix.is_none();
        is_whole || self.branch.as_ref() == Some(branch) || self.manages(branch)
    }

    /// Whether it may create, reset and delete `branch`.
    pub fn manages(&self, branch: &BranchName) -> bool {
        let is_under = |prefix: &String| branch.as_str().starts_with(prefix);
        !self.read_only && !branch.is_main() && self.manage_prefix.as_ref().is_some_and(is_under)
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(prefix) = &self.database_prefix {
            write!(f, "manage the databases {prefix}*")?;
            return self.template.as_ref().map_or(Ok(()), |template| write!(f, ", and copy {template}"));
        }
        let verb = if self.read_only { "read" } else { "read and write" };
        match (&self.branch, &self.manage_prefix) {
            (None, None) => write!(f, "{verb} every branch"),
            (Some(branch), None) => write!(f, "{verb} {branch}"),
            (None, Some(prefix)) => write!(f, "manage {prefix}*"),
            (Some(branch), Some(prefix)) => write!(f, "{verb} {branch}, and manage {prefix}*"),
        }?;
        if let Some(ms) = self.max_ttl_ms {
            write!(f, " for up to {}", crate::format_duration(std::time::Duration::from_millis(ms)))?;
        }
        self.role.as_ref().map_or(Ok(()), |role| write!(f, " as {role}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_never_reaches_main() {
        let scope = Scope { manage_prefix: Some("m".into()), ..Scope::default() };
        let rights =
            |name: &str| (scope.covers(&name.parse().unwrap()), scope.manages(&name.parse().unwrap()));
        assert_eq!(
            [rights("main"), rights("mine"), rights("other")],
            [(false, false), (true, true), (false, false)]
        );
    }
}
