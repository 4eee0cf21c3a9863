//! Tokens that are good for one database, for part of it, or for all that have a prefix.

use std::fmt;
use std::time::Duration;

use dormouse_core::rfc3339;
use dormouse_store::TokenRecord;
use serde::{Deserialize, Serialize};

use crate::{BranchName, BranchRef, DatabaseName, Error, Result, Scope, Timestamp};

/// A token to create. The default may read and write every branch of its database, until it is revoked.
///
/// ```
/// use std::time::Duration;
///
/// let for_reports = dormouse::NewToken::default().branch("main").read_only();
/// let for_ci = dormouse::NewToken::default().manage_prefix("pr-").ttl(Duration::from_secs(3600));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewToken {
    /// It may use only this branch, besides any under its prefix. It is bound to the name.
    pub branch: Option<String>,
    /// It may create, use, reset and delete the branches whose names start with this, and make them from `main`.
    pub manage_prefix: Option<String>,
    /// It may not write.
    pub read_only: bool,
    /// The one PostgreSQL role that it logs in as. With none it may be any, or if it is read-only one that reads all.
    pub role: Option<String>,
    /// How long until it runs out.
    pub ttl: Option<Duration>,
    /// The longest `ttl` that it may give a branch under its prefix. One that it creates with none gets this.
    pub max_ttl: Option<Duration>,
}

/// A token that may create the databases whose names have a prefix, and do to them all that the admin may.
///
/// ```
/// let for_sign_ups = dormouse::NewPrefixToken::new("tenant-").template("seed");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewPrefixToken {
    /// How the names of its databases start.
    pub prefix: String,
    /// A branch outside them that it may copy, as `DB` or `DB/BRANCH`.
    pub template: Option<String>,
    /// How long until it runs out.
    pub ttl: Option<Duration>,
}

impl NewPrefixToken {
    /// A token for the databases that start with `prefix`, until it is revoked.
    pub fn new(prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), template: None, ttl: None }
    }

    /// Sets [`template`](Self::template).
    #[must_use]
    pub fn template(self, target: impl Into<String>) -> Self {
        Self { template: Some(target.into()), ..self }
    }

    /// Sets [`ttl`](Self::ttl).
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    pub(crate) fn scope(&self) -> Result<Scope> {
        check_ttl(self.ttl)?;
        if self.prefix.is_empty() || format!("{}0", self.prefix).parse::<DatabaseName>().is_err() {
            return Err(Error::invalid(
                "the prefix must be the start of a database's name, such as \"tenant-\", with no *",
            ));
        }
        let mut scope = Scope::default();
        scope.database_prefix = Some(self.prefix.to_ascii_lowercase());
        scope.template =
            self.template.as_deref().map(str::parse::<BranchRef>).transpose()?.map(|it| it.to_string());
        Ok(scope)
    }
}

fn check_ttl(ttl: Option<Duration>) -> Result<()> {
    if ttl == Some(Duration::ZERO) {
        return Err(Error::invalid("a token with a ttl of zero is of no use; give a longer one, or none"));
    }
    Ok(())
}

impl NewToken {
    /// Sets [`branch`](Self::branch).
    #[must_use]
    pub fn branch(self, name: impl Into<String>) -> Self {
        Self { branch: Some(name.into()), ..self }
    }

    /// Sets [`manage_prefix`](Self::manage_prefix).
    #[must_use]
    pub fn manage_prefix(self, prefix: impl Into<String>) -> Self {
        Self { manage_prefix: Some(prefix.into()), ..self }
    }

    /// Sets [`read_only`](Self::read_only).
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Sets [`role`](Self::role).
    #[must_use]
    pub fn role(self, name: impl Into<String>) -> Self {
        Self { role: Some(name.into()), ..self }
    }

    /// Sets [`ttl`](Self::ttl).
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Sets [`max_ttl`](Self::max_ttl).
    #[must_use]
    pub fn max_ttl(self, max_ttl: Duration) -> Self {
        Self { max_ttl: Some(max_ttl), ..self }
    }

    pub(crate) fn scope(&self) -> Result<Scope> {
        check_ttl(self.ttl)?;
        if self.max_ttl.is_some_and(|most| most.as_millis() == 0 || self.manage_prefix.is_none()) {
            return Err(Error::invalid(
                "`max_ttl` must be above zero, and is for a token that has a `manage_prefix`",
            ));
        }
        if let Some(prefix) = &self.manage_prefix {
            if prefix.is_empty() || format!("{prefix}0").parse::<BranchName>().is_err() {
                return Err(Error::invalid(
                    "manage_prefix must be the start of a branch's name, such as \"pr-\", with no *",
                ));
            }
            if self.read_only {
                return Err(Error::invalid(
                    "a read-only token cannot manage branches; leave one of the two out",
                ));
            }
        }
        let mut scope = Scope::default();
        scope.branch = self.branch.as_deref().map(str::parse).transpose()?;
        scope.manage_prefix = self.manage_prefix.as_deref().map(str::to_ascii_lowercase);
        scope.read_only = self.read_only;
        scope.max_ttl_ms = self.max_ttl.map(dormouse_core::millis);
        if let Some(role) = &self.role {
            dormouse_core::postgres::check_role(role)?;
        }
        scope.role.clone_from(&self.role);
        Ok(scope)
    }
}

/// All about a token but its secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct TokenInfo {
    /// What it is revoked by. It is no secret.
    pub id: String,
    /// What it is good for.
    #[serde(flatten)]
    pub scope: Scope,
    /// When it was made.
    #[serde(with = "rfc3339")]
    #[cfg_attr(feature = "server", schemars(with = "String"))]
    pub created_at: Timestamp,
    /// When it runs out.
    #[serde(with = "rfc3339::option")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub expires_at: Option<Timestamp>,
}

impl TokenInfo {
    pub(crate) fn new(record: TokenRecord) -> Self {
        let TokenRecord { id, scope, created_at, expires_at, .. } = record;
        Self { id: id.to_string(), scope, created_at, expires_at }
    }
}

/// A token that has just been made. Its secret is never given again, and `Debug` leaves it out.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Token {
    /// The secret: a bearer token over HTTP, and a password for PostgreSQL.
    pub token: String,
    /// The rest.
    #[serde(flatten)]
    pub info: TokenInfo,
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("info", &self.info).finish_non_exhaustive()
    }
}

/// The error does not quote `id`, which may be the token itself.
pub(crate) fn parse_id(owner: &str, id: &str) -> Result<dormouse_core::Id> {
    // An id that is cut short must not pass for a token that is already gone.
    let whole = id.parse().ok().filter(|parsed: &dormouse_core::Id| parsed.to_string() == id);
    whole.ok_or_else(|| Error::invalid(format!("that is not a token's id; list the tokens of {owner}")))
}
