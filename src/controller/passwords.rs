//! Generating the passwords of a PostgreSQL branch's roles. None of it wakes one.

use dormouse_core::postgres::{OWNER, check_role};
use dormouse_postgres::PostgresEngine;
use dormouse_store::{Branch, BranchExt, Settings, SettingsExt, StoreExt};

use super::Controller;
use crate::{At, Error, ErrorCode, Result};

/// Passwords are in the branch's record, which each heartbeat writes.
const MAX_PASSWORDS: usize = 2000;

impl Controller {
    /// Gives `role` a password unless it has one, and gives the branch as it then is.
    pub(crate) async fn ensure_password(&self, branch: Branch, role: &str) -> Result<Branch> {
        if branch.record().settings.passwords().of(role).is_some() {
            return Ok(branch);
        }
        self.generate_password(branch, role, false).await
    }

    /// Gives `role` a new password. Its writer ends the connections that were made with the old one.
    pub(crate) async fn rotate_password(&self, branch: Branch, role: &str) -> Result<Branch> {
        self.generate_password(branch, role, true).await
    }

    async fn generate_password(&self, branch: Branch, role: &str, replaces: bool) -> Result<Branch> {
        self.require_login(&branch, role).await?;
        let target = branch.target();
        let id = self.store().env().id();
        let change = |settings: &mut Settings| {
            let passwords = settings.passwords_mut();
            match passwords.of(role) {
                Some(_) if !replaces => {}
                None if passwords.count() >= MAX_PASSWORDS => {
                    let message = format!("{target} has {MAX_PASSWORDS} passwords; drop some of its roles");
                    return Err(Error::new(ErrorCode::TooLarge, message));
                }
                _ => passwords.rotate(role, id),
            }
            Ok(())
        };
        self.change_settings(target, change).await
    }

    /// Refuses a role that the branch does not have, or that may not log in.
    async fn require_login(&self, branch: &Branch, role: &str) -> Result<()> {
        check_role(role)?;
        if role == OWNER {
            return Ok(());
        }
        let logins =
            PostgresEngine::logins(&self.store().catalog().read(branch.clone(), At::Head).await?).await?;
        if logins.is_some_and(|logins| logins.iter().all(|name| name != role)) {
            let message =
                format!("{} has no role {role:?} that may log in; create it with LOGIN", branch.target());
            return Err(Error::new(ErrorCode::NotFound, message));
        }
        Ok(())
    }
}
