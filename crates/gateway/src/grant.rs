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
    db: DatabaseName,
    scope: Scope,
    text: String,
}

impl Grant {
    /// The grant of `token`, which is good for `scope` within `db`. The default grant is the admin's.
    pub fn scoped(db: DatabaseName, scope: Scope, token: &str) -> Self {
        Self(Some(Arc::new(ScopedToken { db, scope, text: token.to_owned() })))
    }

    /// The grant that a guard has given a request. With no guard, all are admins.
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    /// None for the admin.
    pub fn scope(&self) -> Option<&Scope> {
        self.0.as_deref().map(|token| &token.scope)
    }

    /// None for the admin.
    pub(crate) fn database(&self) -> Option<&DatabaseName> {
        self.0.as_deref().map(|token| &token.db)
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
            Some(token) if token.db != target.db || !enough(&token.scope) => {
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
        let may =
            self.0.as_deref().map(|token| format!("{} of {}", token.scope, token.db)).unwrap_or_default();
        Error::new(ErrorCode::Forbidden, format!("this token may only {may}; use {cure}"))
    }
}
