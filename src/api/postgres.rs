//! The port for PostgreSQL's clients, and the URLs that lead to it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use async_trait::async_trait;
use axum::http::uri::Authority;
use dormouse_core::postgres::{OWNER, check_role, default_role};
use dormouse_core::streams::StreamWaker;
use dormouse_gateway::postgres::{Account, Accounts, PostgresPortExt, Token};
use dormouse_link::Secret;
use dormouse_postgres::PostgresEngine;
use dormouse_store::{Branch, BranchExt, Error as StoreError, Password, SettingsExt, StoreExt};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::fields::Fields;
use super::token_checker::TokenChecker;
use super::{Api, ApiBuilder};
use crate::storage::TOKEN_CACHE_TTL;
use crate::{BranchRef, Error, ErrorCode, PostgresPort, Result, Scope, Tls};

/// What must be escaped in the user of a URL.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Clone, Default)]
pub(super) struct PortOptions {
    address: Option<SocketAddr>,
    public_address: Option<String>,
    pub tls: Option<Tls>,
}

impl PortOptions {
    pub fn port(&self, checker: Arc<TokenChecker>, waker: Arc<dyn StreamWaker>) -> Result<PostgresPort> {
        let is_address =
            |text: &str| text.parse::<Authority>().is_ok_and(|it| it.port().is_some()) && !text.contains('@');
        if self.public_address.as_deref().is_some_and(|address| !is_address(address)) {
            return Err(Error::invalid(
                "public_pg_addr must be like HOST:PORT, with no scheme, user or path",
            ));
        }
        Ok(PostgresPort::new(checker, waker, self.tls.clone()))
    }

    fn url(
        &self,
        caller: Option<&Authority>,
        target: &BranchRef,
        user: &str,
        password: Option<&str>,
    ) -> Result<String> {
        let address = match (&self.public_address, self.address) {
            (Some(public), _) => public.clone(),
            (None, Some(all)) if all.ip().is_unspecified() => {
                format!("{}:{}", super::callers_host(caller), all.port())
            }
            (None, Some(address)) => address.to_string(),
            (None, None) => {
                let message = "this server has no port for PostgreSQL; set pg_address or public_pg_addr";
                return Err(Error::new(ErrorCode::Unsupported, message));
            }
        };
        let (host, _) = address.rsplit_once(':').unwrap_or_default();
        let host = host.trim_matches(['[', ']']);
        let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
        let query = if self.tls.is_some() && !is_local { "?sslmode=require" } else { "" };
        let password = password.map(|password| format!(":{password}")).unwrap_or_default();
        let user = utf8_percent_encode(user, RESERVED);
        let database = database_name(target);
        Ok(format!("postgres://{user}{password}@{address}/{database}{query}"))
    }
}

/// The name by which a PostgreSQL client asks for the branch.
fn database_name(target: &BranchRef) -> String {
    let BranchRef { db, branch } = target;
    if branch.is_main() { db.to_string() } else { format!("{db}__{branch}") }
}

pub(super) fn is_postgres(branch: &Branch) -> bool {
    branch.record().engine == PostgresEngine::KIND
}

/// The role's password, if Dormouse made it.
fn generated_password(secret: &Secret, branch: &Branch, role: &str) -> Option<String> {
    let record = branch.record();
    match record.settings.passwords().of(role)? {
        Password::Original => Some(secret.password(record.first_id())),
        Password::Generated(id) => Some(secret.generated_password(record.first_id(), id)),
        Password::Chosen(_) => None,
    }
}

/// The role that the bearer of a token gets if it logs in as `asked`, unless it may not.
fn role_of<'a>(scope: &'a Scope, asked: &'a str) -> Option<&'a str> {
    match &scope.role {
        Some(bound) => (bound == asked).then_some(asked),
        None if scope.read_only => (asked == OWNER).then_some(default_role(true)),
        // The owner could give any role a password anyway.
        None => Some(asked),
    }
}

#[async_trait]
impl Accounts for TokenChecker {
    async fn find(&self, target: &BranchRef, role: &str) -> Result<Account> {
        let store = &self.storage.store;
        let secret = self.storage.secret().await?;
        let (branch, tokens) = tokio::join!(store.find(target), self.read_now(&target.db));
        let branch = branch.map_err(|error| match error {
            StoreError::NoDatabase(db) => Error::new(
                ErrorCode::NotFound,
                format!(
                    "there is no database \"{db}\"; create it first, with the engine postgres. To reach \
                     one that was made inside a branch, log in as ROLE.DB or ROLE.DB__BRANCH, as the branch's URL does"
                ),
            ),
            error => error.into(),
        })?;
        if !is_postgres(&branch) {
            let cure = format!("use the URL of {target}, with a client of its own engine");
            return Err(Error::invalid(format!("{} is not a PostgreSQL database; {cure}", target.db)));
        }
        let passwords = branch.record().settings.passwords();
        let now = store.env().now();
        let mut account = Account {
            branch_id: branch.record().id.to_string(),
            rotations: passwords.rotations(),
            ..Account::default()
        };
        if check_role(role).is_err() {
            return Ok(account);
        }
        account.has_expired = passwords.has_expired(role, now);
        if !account.has_expired {
            account.password = generated_password(&secret, &branch, role);
            if let Some(Password::Chosen(hash)) = passwords.of(role) {
                account.hash = Some(hash.to_owned());
            }
        }
        for token in tokens? {
            if token.scope.covers(&target.branch)
                && !token.has_expired(now)
                && let Some(role) = role_of(&token.scope, role)
            {
                account.tokens.push(Token {
                    text: secret.token(Some(&target.db), token.id),
                    read_only: token.scope.read_only,
                    role: role.to_owned(),
                });
            }
        }
        // The wake that follows need not read the branch's record again.
        store.records().cache(branch);
        Ok(account)
    }

    async fn confirm(&self, token: &str) -> Result<()> {
        self.check(token, None).await.map(drop)
    }

    async fn lapsed(&self, token: &str) -> Error {
        loop {
            tokio::time::sleep(TOKEN_CACHE_TTL).await;
            // A store that does not answer says nothing against the token.
            match self.confirm(token).await {
                Err(refusal) if refusal.code() == ErrorCode::Unauthorized => return refusal,
                _ => {}
            }
        }
    }
}

impl ApiBuilder {
    /// Where the [PostgreSQL port](Api::postgres_port) listens, for the URLs that are given out.
    pub fn pg_address(mut self, address: SocketAddr) -> Self {
        self.postgres.address = Some(address);
        self
    }

    /// The `HOST:PORT` at which clients reach that port, if that is not its address.
    pub fn public_pg_addr(mut self, address: impl Into<String>) -> Self {
        self.postgres.public_address = Some(address.into());
        self
    }

    /// Offers TLS on that port. Clients beyond loopback must then use it.
    pub fn pg_tls(mut self, tls: Tls) -> Self {
        self.postgres.tls = Some(tls);
        self
    }
}

impl Api {
    /// The data port for PostgreSQL's clients. Give it a listener with [`PostgresPort::serve`].
    pub fn postgres_port(&self) -> &PostgresPort {
        &self.0.postgres_port
    }

    /// The bearer of a scoped token gets that as the password, since a role's own would outlive it.
    pub(super) async fn postgres_url(
        &self,
        caller: &Fields,
        mut branch: Branch,
        role: Option<&str>,
    ) -> Result<String> {
        let controller = self.controller()?;
        let scope = caller.grant.scope();
        let role = role.or(scope.and_then(|scope| scope.role.as_deref())).unwrap_or(OWNER);
        check_role(role)?;
        let password = match scope {
            Some(scope) if role_of(scope, role).is_none() => {
                let message = format!("this token cannot log in as {role:?}; make a token for that role");
                return Err(Error::new(ErrorCode::Forbidden, message));
            }
            Some(_) => caller.grant.token().map(str::to_owned),
            None => {
                branch = controller.ensure_password(branch, role).await?;
                generated_password(&controller.storage().secret().await?, &branch, role)
            }
        };
        // An MD5 hash is salted with the name that the client sends.
        let has_md5 = matches!(branch.record().settings.passwords().of(role), Some(Password::Chosen(hash)) if hash.starts_with("md5"));
        let user =
            if has_md5 { role.to_owned() } else { format!("{role}.{}", database_name(branch.target())) };
        self.0.postgres.url(caller.host.as_ref(), branch.target(), &user, password.as_deref())
    }

    /// Gives the URL that has the new password.
    pub(super) async fn rotate_password(
        &self,
        caller: &Fields,
        branch: Branch,
        role: Option<&str>,
    ) -> Result<String> {
        let branch = self.controller()?.rotate_password(branch, role.unwrap_or(OWNER)).await?;
        self.postgres_url(caller, branch, role).await
    }
}
