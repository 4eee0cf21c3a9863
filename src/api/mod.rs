//! The control API and the data port, as axum routers. `docs/reference/http-api.md` describes the routes.
//!
//! | module | job |
//! |---|---|
//! | `routes`, `openapi` | the table of the control API's routes, and the document that is made from it |
//! | `server`, `databases`, `branches`, `instances`, `jobs`, `tokens`, `events`, `metrics`, `dashboard`, `wake` | their handlers |
//! | `fields`, `body`, `reply` | reading a request, and writing an answer |
//! | `token_checker`, `permissions` | checking scoped tokens, and what they may do to a branch |
//! | `data_port` | the data port's router |
//! | `transfer` | import, export and dump |
//! | `postgres` | PostgreSQL's port, and its URLs |
//! | `standalone` | a gateway with no controller |

mod body;
mod branches;
mod dashboard;
mod data_port;
mod databases;
mod events;
mod fields;
mod instances;
mod jobs;
mod metrics;
mod openapi;
mod permissions;
#[cfg(feature = "postgres")]
mod postgres;
mod reply;
mod routes;
mod server;
#[cfg(feature = "client")]
mod standalone;
mod token_checker;
mod tokens;
mod transfer;
mod wake;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::http::uri::Authority;
use dormouse_gateway::Guard;
#[cfg(feature = "postgres")]
use dormouse_gateway::postgres::PostgresPortExt;
use dormouse_store::StoreExt;
#[cfg(feature = "client")]
pub use standalone::{Gateway, GatewayBuilder};
use token_checker::TokenChecker;
use tokio_util::sync::CancellationToken;
use transfer::Transfers;

use crate::parse::root_url;
use crate::{BranchRef, Controller, Error, ErrorCode, GatewayLimits, Result};

/// A controller's two HTTP routers. Clones share everything.
///
/// Each router has a fallback that explains a wrong path, so put it in a host's own with [`Router::nest`]. Below, the
/// dashboard is at `/admin`, with no slash after it.
///
/// ```
/// # tokio_test::block_on(async {
/// let controller = dormouse::Controller::builder("memory://").build().await?;
/// let api = dormouse::Api::builder(&controller)
///     .token("a-long-random-secret")
///     .public_sql_url("https://example.com/sql")
///     .build()?;
/// let app = axum::Router::new().nest("/admin", api.control_router()).nest("/sql", api.data_router());
/// # drop(app);
/// api.shutdown().await
/// # }).unwrap();
/// ```
#[derive(Clone)]
pub struct Api(Arc<Shared>);

struct Shared {
    controller: Controller,
    gateway: dormouse_gateway::Gateway,
    guard: Guard,
    data_guard: Guard,
    sql_root: SqlRoot,
    #[cfg(feature = "postgres")]
    postgres_port: crate::PostgresPort,
    #[cfg(feature = "postgres")]
    postgres: postgres::PortOptions,
    manual_control: bool,
    limits: GatewayLimits,
    is_closing: Arc<AtomicBool>,
    /// Cancelled once the controller has shut down.
    closed: CancellationToken,
}

enum SqlRoot {
    Url(String),
    /// A listener on every interface has no address to give out, but the caller has just used one that works.
    CallersHost {
        scheme: &'static str,
        port: u16,
    },
}

/// The settings of an [`Api`]. It needs a [`sql_address`](Self::sql_address) or a
/// [`public_sql_url`](Self::public_sql_url).
#[must_use = "call `build`"]
pub struct ApiBuilder {
    controller: Controller,
    token: Option<String>,
    sql_address: Option<SocketAddr>,
    https: bool,
    public_sql_url: Option<String>,
    reach: data_port::Reach,
    #[cfg(feature = "postgres")]
    postgres: postgres::PortOptions,
    manual_control: bool,
    limits: GatewayLimits,
}

impl ApiBuilder {
    /// The admin token. It, or a [scoped one](Controller::create_token), is then needed on every route but the health
    /// checks. With none, only requests to a
    /// loopback name, or to the host of the public SQL URL, are answered.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Where the data router listens. For `0.0.0.0` or `::`, URLs have the host that the caller used.
    pub fn sql_address(self, address: SocketAddr) -> Self {
        Self { sql_address: Some(address), ..self }
    }

    /// Whether the data router is served with TLS at that address, for the URLs that are given out. The default is false.
    pub fn https(self, https: bool) -> Self {
        Self { https, ..self }
    }

    /// Where clients reach the data router, if that is not its address.
    pub fn public_sql_url(self, url: impl Into<String>) -> Self {
        Self { public_sql_url: Some(url.into()), ..self }
    }

    /// The web origins, such as `https://app.example.com`, whose pages may use the data port. The default is none.
    pub fn allowed_origins(mut self, origins: impl IntoIterator<Item: Into<String>>) -> Self {
        self.reach.allowed_origins = origins.into_iter().map(Into::into).collect();
        self
    }

    /// Lets `DB.DOMAIN`, `BRANCH.DB.DOMAIN` and `DB__BRANCH.DOMAIN` stand for a branch's path on the data port.
    pub fn sql_domain(mut self, domain: impl Into<String>) -> Self {
        self.reach.sql_domain = Some(domain.into());
        self
    }

    /// With false, start, stop and scale answer 403. All three still happen by themselves. The default is true.
    pub fn manual_control(self, manual_control: bool) -> Self {
        Self { manual_control, ..self }
    }

    /// The bounds of the data router.
    pub fn gateway_limits(self, limits: GatewayLimits) -> Self {
        Self { limits, ..self }
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Api> {
        let Self { controller, token, sql_address, public_sql_url, manual_control, limits, .. } = self;
        let scheme = if self.https { "https" } else { "http" };
        let sql_root = match (public_sql_url, sql_address) {
            (Some(url), _) => SqlRoot::Url(root_url("public_sql_url", &url)?.into()),
            (None, Some(address)) if address.ip().is_unspecified() => {
                SqlRoot::CallersHost { scheme, port: address.port() }
            }
            (None, Some(address)) => SqlRoot::Url(format!("{scheme}://{address}/")),
            (None, None) => {
                return Err(Error::invalid(
                    "the API has no URL to give out; set sql_address or public_sql_url",
                ));
            }
        };
        let checker = TokenChecker::new(controller.storage().clone());
        let guard = match &sql_root {
            SqlRoot::Url(url) => guard(token, &checker)?.allow_host(url),
            SqlRoot::CallersHost { .. } => guard(token, &checker)?,
        };
        let memory = controller.storage().store.env().memory().clone();
        let gateway =
            dormouse_gateway::Gateway::new(Arc::new(controller.supervisor().clone()), limits.clone(), memory);
        let is_closing = Arc::default();
        #[cfg(feature = "postgres")]
        let postgres_port = self.postgres.port(checker, Arc::new(controller.supervisor().clone()))?;
        Ok(Api(Arc::new(Shared {
            #[cfg(feature = "postgres")]
            postgres_port,
            #[cfg(feature = "postgres")]
            postgres: self.postgres,
            controller,
            gateway,
            data_guard: self.reach.widen(guard.clone())?,
            guard,
            sql_root,
            manual_control,
            limits,
            is_closing,
            closed: CancellationToken::new(),
        })))
    }
}

impl Api {
    /// The routers of `controller`.
    pub fn builder(controller: &Controller) -> ApiBuilder {
        ApiBuilder {
            controller: controller.clone(),
            token: None,
            sql_address: None,
            https: false,
            public_sql_url: None,
            reach: Default::default(),
            #[cfg(feature = "postgres")]
            postgres: Default::default(),
            manual_control: true,
            limits: GatewayLimits::default(),
        }
    }

    /// The routes under `/v1/`, with the dashboard, `/metrics`, `/openapi.json`, `/healthz` and `/readyz`. They carry
    /// no SQL and no data.
    pub fn control_router(&self) -> Router {
        let guarded = self.0.guard.protect(routes::guarded_router().fallback(reply::no_route));
        let guarded = guarded.layer(axum::middleware::from_fn(dashboard::ask_for_token));
        guarded.merge(routes::open_router()).merge(wake::routes()).with_state(self.clone())
    }

    /// The routes under `/db/`: SQL over Hrana, import and export. With PostgreSQL, also those of Neon's driver.
    pub fn data_router(&self) -> Router {
        let Shared { controller, gateway, data_guard: guard, limits, is_closing, .. } = &*self.0;
        let transfers = Transfers::new(controller.storage().clone(), limits, is_closing.clone());
        let open = Router::new();
        #[cfg(feature = "postgres")]
        let open = open.merge(self.0.postgres_port.neon_router(gateway, guard));
        data_port::router(gateway, guard, transfers.routes(), open)
    }

    /// Fails `/readyz`, refuses new work, and [shuts the controller down](Controller::shutdown).
    ///
    /// Keep serving the data router until this returns: an open transaction needs it to commit.
    pub async fn shutdown(&self) -> Result<()> {
        self.0.is_closing.store(true, Ordering::Relaxed);
        // What is still open then is cut off.
        #[cfg(feature = "postgres")]
        let _ = tokio::time::timeout(
            self.0.controller.storage().timing.drain_deadline(),
            self.postgres_port().drain(),
        )
        .await;
        // Event streams end only after the shutdown, so that they show each stop; and they end even if this is dropped.
        let _end_streams = self.0.closed.drop_guard_ref();
        self.0.controller.shutdown().await
    }

    /// The controller, unless it is shutting down.
    fn controller(&self) -> Result<&Controller> {
        refuse_if_closing(&self.0.is_closing).map(|()| &self.0.controller)
    }

    /// The root of the data port, for a caller that reached the control API at `host`.
    fn sql_root(&self, host: Option<&Authority>) -> String {
        match &self.0.sql_root {
            SqlRoot::Url(url) => url.clone(),
            SqlRoot::CallersHost { scheme, port } => format!("{scheme}://{}:{port}/", callers_host(host)),
        }
    }

    fn sql_url(&self, host: Option<&Authority>, target: &BranchRef) -> String {
        format!("{}db/{target}/", self.sql_root(host))
    }

    /// Where a client of the branch's engine reaches it. This wakes nothing.
    async fn url(&self, caller: &fields::Fields, target: &BranchRef, role: Option<&str>) -> Result<String> {
        let branch = self.controller()?.storage().store.find(target).await?;
        #[cfg(feature = "postgres")]
        if postgres::is_postgres(&branch) {
            return self.postgres_url(caller, branch, role).await;
        }
        match role {
            Some(_) => Err(has_no_roles(target)),
            None => Ok(self.sql_url(caller.host.as_ref(), branch.target())),
        }
    }
}

fn has_no_roles(target: &BranchRef) -> Error {
    Error::invalid(format!(
        "{} is no PostgreSQL database, so it has no roles or passwords; use a token",
        target.db
    ))
}

fn callers_host(host: Option<&Authority>) -> &str {
    match host.map(Authority::host) {
        None | Some("0.0.0.0") => "127.0.0.1",
        Some("[::]") => "[::1]",
        Some(host) => host,
    }
}

fn guard(token: Option<String>, checker: &Arc<TokenChecker>) -> Result<Guard> {
    if token.as_ref().is_some_and(|token| token.trim().is_empty()) {
        return Err(Error::invalid("the token is empty; give a long random one, or none"));
    }
    Ok(Guard::new(token).with_tokens(checker.clone()))
}

fn refuse_if_closing(is_closing: &AtomicBool) -> Result<()> {
    if is_closing.load(Ordering::Relaxed) {
        let message = "this server is shutting down; try again once it is back, or use another";
        return Err(Error::new(ErrorCode::Unavailable, message));
    }
    Ok(())
}

impl fmt::Debug for Api {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Api").field("controller", &self.0.controller).finish_non_exhaustive()
    }
}
