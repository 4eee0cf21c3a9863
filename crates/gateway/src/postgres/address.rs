//! The role, the branch and the database that a client names.
//!
//! Tools that create a database connect to it with the same user and password. So the user may name the branch, as
//! `ROLE.DB__BRANCH`. An `@` in place of the dot means the same, but needs a `%` in a URL, which some tools refuse.

use dormouse_core::postgres::OWNER;
use dormouse_core::{BranchRef, ErrorCode, Result};

use super::{Account, Accounts};

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Address<'a> {
    pub role: &'a str,
    pub target: BranchRef,
    /// Empty for the branch's own.
    pub database: &'a str,
}

impl<'a> Address<'a> {
    /// A role may have a dot in its own name, so the database names the branch unless the user names one that exists.
    pub async fn find(accounts: &dyn Accounts, user: &'a str, database: &'a str) -> Result<(Self, Account)> {
        if let Some(address) = Self::in_user(user, database) {
            match accounts.find(&address.target, address.role).await {
                Err(error) if error.code() == ErrorCode::NotFound && address.role != OWNER => {}
                found => return found.map(|account| (address, account)),
            }
        }
        let target =
            branch(database).map_err(|error| error.context("write DB or DB__BRANCH as the database"))?;
        let account = accounts.find(&target, user).await?;
        Ok((Self { role: user, target, database: "" }, account))
    }

    fn in_user(user: &'a str, database: &'a str) -> Option<Self> {
        let (role, name) = user.rsplit_once(['.', '@'])?;
        let is_own = [user, name].contains(&database);
        Some(Self { role, target: branch(name).ok()?, database: if is_own { "" } else { database } })
    }
}

fn branch(name: &str) -> Result<BranchRef> {
    // A branch's name starts with no underscore, but a database's may end with one.
    let (db, branch) = name.rsplit_once("__").unwrap_or((name, "main"));
    BranchRef::new(db, branch)
}

#[cfg(test)]
mod tests {
    use dormouse_core::Error;

    use super::*;

    struct OnlyApps;

    #[async_trait::async_trait]
    impl Accounts for OnlyApps {
        async fn find(&self, target: &BranchRef, _: &str) -> Result<Account> {
            let exists = target.db.as_str().starts_with("app");
            exists.then(Account::default).ok_or(Error::new(ErrorCode::NotFound, "there is none"))
        }

        async fn confirm(&self, _: &str) -> Result<()> {
            Ok(())
        }

        async fn lapsed(&self, _: &str) -> Error {
            std::future::pending().await
        }
    }

    #[tokio::test]
    async fn the_branch_is_named_by_the_user_or_else_by_the_database() {
        for (user, named, role, target, database) in [
            ("owner", "app", "owner", "app/main", ""),
            ("web", "App__PR-7", "web", "app/pr-7", ""),
            ("owner", "app___b_", "owner", "app_/b_", ""),
            ("owner.app", "test_app", "owner", "app/main", "test_app"),
            ("owner.app__b", "app__b", "owner", "app/b", ""),
            ("owner@app__b", "owner@app__b", "owner", "app/b", ""),
            ("owner@app__b", "", "owner", "app/b", ""),
            ("first.last", "app", "first.last", "app/main", ""),
            ("me@example.com.app", "other", "me@example.com", "app/main", "other"),
        ] {
            let (found, _) = Address::find(&OnlyApps, user, named).await.unwrap();
            assert_eq!(found, Address { role, target: target.parse().unwrap(), database });
        }
        for (user, named) in [("owner", ""), ("owner", "app/b"), ("owner", "app__"), ("owner.other", "app")] {
            assert!(Address::find(&OnlyApps, user, named).await.is_err(), "{user} {named}");
        }
    }
}
