//! What a host adds to each connection: functions and collations.

use std::sync::Arc;

use dormouse_core::{Error, ErrorCode, Result};
use rusqlite::hooks::{AuthContext, Authorization};

use crate::error::from_sqlite;

type Step = dyn Fn(&rusqlite::Connection) -> rusqlite::Result<()> + Send + Sync;

/// A host's steps, in the order that it gave them.
#[derive(Clone, Default)]
pub(crate) struct Setup(Vec<Arc<Step>>);

impl Setup {
    pub fn add(&mut self, step: Arc<Step>) {
        self.0.push(step);
    }

    /// Call it before the guard is installed, so that a step cannot take the guard's place.
    pub fn run(&self, db: &mut rusqlite::Connection) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        // A statement could wait for the store, and a pragma would be a setting that no session knows of.
        db.authorizer(Some(|_: AuthContext<'_>| Authorization::Deny)).map_err(from_sqlite)?;
        self.0.iter().try_for_each(|step| step(db)).map_err(|cause| {
            let cure = match cause.sqlite_error_code() {
                Some(rusqlite::ErrorCode::AuthorizationForStatementDenied) => {
                    "; it may run no SQL, so use a wake hook"
                }
                _ => "",
            };
            Error::new(ErrorCode::Crashed, format!("the host's set-up of a connection failed: {cause}{cure}"))
        })
    }
}
