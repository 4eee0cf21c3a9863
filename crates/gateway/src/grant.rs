//! What the bearer of a token may do.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::Extensions;
use dormouse_core::{BranchRef, DatabaseName, Error, ErrorCode, Result, Scope};

/// Where a [`Guard`](crate::Guard) looks up tokens other than the admin's.
#[async_trait]
pub trait Tokens: Send + Sync + 'static {
    /// None if `token` is not of this kind at all. This must wake nothing. `wanted` is a branch that may be woken next.
    async fn look_up(&self, token: &str, wanted: Option<BranchRef>) -> Option<Result<Grant>>;

    /// Whether this store gave `token` out, whether or not it is still good. This must make no request.
    async fn gave_out(&self, token: &str) -> bool;
}

/// What a request may do. It has no `Debug`, because it has the token.
#[derive(Clone, Default)]
pub struct Grant(Option<Arc<ScopedToken>>);

/// A token other than the admin's.
struct ScopedToken {
    /// None if its scope has a prefix of databases.
    db: Option<DatabaseName>,
    scope: Scope,
    text: String,
}

impl Grant {
    /// The grant of `token`, which is good for `scope`, within `db` if it has one. The default grant is the admin's.
    pub fn scoped(db: Option<DatabaseName>, scope: Scope, token: &str) -> Self {
        Self(Some(Arc::new(ScopedToken { db, scope, text: token.to_owned() })))
    }

    /// The grant that a guard has given a request. With no guard, all are admins.
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    /// What it is limited to, within the databases that [`require`](Self::require) lets it reach. None for their owners:
    /// the admin, and a token with a prefix of databases.
    pub fn scope(&self) -> Option<&Scope> {
        self.0.as_deref().filter(|token| token.db.is_some()).map(|token| &token.scope)
    }

    /// None for an owner.
    pub(crate) fn database(&self) -> Option<&DatabaseName> {
        self.0.as_deref()?.db.as_ref()
    }

    /// How the names start of the databases that it owns. Empty for the admin. It refuses a token of one database.
    pub fn owned_prefix(&self) -> Result<&str> {
        let Some(token) = self.0.as_deref() else { return Ok("") };
        token.scope.database_prefix.as_deref().ok_or_else(|| self.refusal("the admin token"))
    }

    /// Refuses all but the admin, and a token whose prefix has `db`.
    pub fn require_owner(&self, db: &DatabaseName) -> Result<()> {
        if db.as_str().starts_with(self.owned_prefix()?) {
            Ok(())
        } else {
            Err(self.refusal("the admin token"))
        }
    }

    /// Refuses all but an owner of `template`, and a token that was given that to copy.
    pub fn require_template(&self, template: &BranchRef) -> Result<()> {
        let given = self.0.as_deref().and_then(|token| token.scope.template.as_deref());
        if given == Some(&template.to_string()) { Ok(()) } else { self.require_owner(&template.db) }
    }

    /// None for the admin.
    pub fn token(&self) -> Option<&str> {
        self.0.as_deref().map(|token| token.text.as_str())
    }

    /// Whether the engine must refuse its writes.
    pub fn is_read_only(&self) -> bool {
        self.scope().is_some_and(|scope| scope.read_only)
    }

    /// Refuses all but the admin.
    pub fn require_admin(&self) -> Result<()> {
        if self.0.is_some() {
            return Err(self.refusal("the admin token"));
        }
        Ok(())
    }

    /// Refuses a token of another database, and one whose scope is not `enough` for `target`.
    pub fn require(&self, target: &BranchRef, enough: impl FnOnce(&Scope) -> bool) -> Result<()> {
        match self.0.as_deref() {
            Some(ScopedToken { db: None, .. }) => self.require_owner(&target.db),
            Some(ScopedToken { db: Some(db), scope, .. }) if *db != target.db || !enough(scope) => {
                Err(self.refusal(&format!("one that may do this to {target}")))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a token that may not use `target`.
    pub fn require_use(&self, target: &BranchRef) -> Result<()> {
        self.require(target, |scope| scope.covers(&target.branch))
    }

    fn refusal(&self, cure: &str) -> Error {
        let may = match self.0.as_deref() {
            Some(ScopedToken { db: Some(db), scope, .. }) => format!("{scope} of {db}"),
            Some(ScopedToken { scope, .. }) => scope.to_string(),
            None => String::new(),
        };
        Error::new(ErrorCode::Forbidden, format!("this token may only {may}; use {cure}"))
    }
}
