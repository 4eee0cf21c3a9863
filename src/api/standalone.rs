//! A data port with no controller in its process.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::routing::get;
#[cfg(feature = "postgres")]
use dormouse_gateway::postgres::PostgresPortExt;
use dormouse_gateway::{Grant, Guard};
use dormouse_link::Routes;
use dormouse_store::StoreExt;

use super::data_port;
use super::metrics::Scrape;
use super::reply::{self, Reply, ok};
use super::server::{self, Health};
use super::token_checker::TokenChecker;
use super::transfer::Transfers;
use crate::client::remote_waker::Controllers;
use crate::{ControllerBuilder, Error, GatewayLimits, Result};

/// The routes of [`Api::data_router`](crate::Api::data_router), for a process that runs no controller.
///
/// It finds running writers through the store, so it needs a controller only to wake a Cold branch.
///
/// ```no_run
/// # tokio_test::block_on(async {
/// let store = dormouse::Controller::builder("s3://bucket/prefix");
/// let gateway = dormouse::Gateway::builder(store, ["http://10.0.0.1:7070", "http://10.0.0.2:7070"])
///     .token("a-long-random-secret")
///     .build()
///     .await?;
/// let app = axum::Router::new().nest("/sql", gateway.router());
/// # Ok::<(), dormouse::Error>(())
/// # }).unwrap();
/// ```
#[derive(Clone)]
pub struct Gateway {
    gateway: dormouse_gateway::Gateway,
    #[cfg(feature = "postgres")]
    postgres: crate::PostgresPort,
    transfers: Transfers,
    guard: Guard,
    is_closing: Arc<AtomicBool>,
}

/// The settings of a [`Gateway`].
#[must_use = "call `build`"]
pub struct GatewayBuilder {
    store: ControllerBuilder,
    controllers: Vec<String>,
    token: Option<String>,
    public_sql_url: Option<String>,
    reach: data_port::Reach,
    #[cfg(feature = "postgres")]
    postgres: super::postgres::PortOptions,
    limits: GatewayLimits,
}

impl GatewayBuilder {
    /// The admin token. It, or a scoped one, is then needed on every route but the health checks. With none, only requests to a
    /// loopback name, or to the host of the public SQL URL, are answered.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Where clients reach it.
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

    /// Offers TLS on the PostgreSQL port. Clients beyond loopback must then use it.
    #[cfg(feature = "postgres")]
    pub fn pg_tls(mut self, tls: crate::Tls) -> Self {
        self.postgres.tls = Some(tls);
        self
    }

    /// Its bounds.
    pub fn limits(self, limits: GatewayLimits) -> Self {
        Self { limits, ..self }
    }

    /// Checks the settings and opens the store. No controller has to be up.
    pub async fn build(self) -> Result<Gateway> {
        let Self { store, controllers, token, public_sql_url, limits, .. } = self;
        if store.is_in_memory() {
            return Err(Error::invalid(
                "a gateway cannot share memory:// with a controller; use a folder or a bucket",
            ));
        }
        let controllers = Controllers::new(&controllers)?;
        let (mut storage, peers) = store.open().await?;
        let checker = TokenChecker::new(storage.clone());
        let mut guard = self.reach.widen(super::guard(token, &checker)?)?;
        if let Some(url) = &public_sql_url {
            guard = guard.allow_host(url);
        }
        let waker = Arc::new(controllers.with_token(&peers.secret().wake_token())?);
        let is_closing = Arc::<AtomicBool>::default();
        let routes = Arc::new(Routes::new(peers, waker));
        storage.writers = Some(routes.clone());
        let memory = storage.store.env().memory().clone();
        Ok(Gateway {
            #[cfg(feature = "postgres")]
            postgres: self.postgres.port(checker, routes.clone())?,
            transfers: Transfers::new(storage, &limits, is_closing.clone()),
            gateway: dormouse_gateway::Gateway::new(routes, limits, memory),
            guard,
            is_closing,
        })
    }
}

impl Gateway {
    /// A gateway that asks the control APIs at `controllers` for wakes, each in turn.
    ///
    /// Of `store` it uses the store, the cache and the engines, which import and export need. It starts no
    /// controller.
    pub fn builder(
        store: ControllerBuilder,
        controllers: impl IntoIterator<Item: Into<String>>,
    ) -> GatewayBuilder {
        let controllers = controllers.into_iter().map(Into::into).collect();
        GatewayBuilder {
            store,
            controllers,
            token: None,
            public_sql_url: None,
            reach: Default::default(),
            #[cfg(feature = "postgres")]
            postgres: Default::default(),
            limits: GatewayLimits::default(),
        }
    }

    /// The routes under `/db/`, with `/metrics`, `/healthz` and `/readyz`. It is ready with every controller down.
    pub fn router(&self) -> Router {
        let is_closing = self.is_closing.clone();
        let ready = async move || -> Reply {
            super::refuse_if_closing(&is_closing)?;
            ok(Health { status: "ready" })
        };
        let health = Router::new()
            .route("/healthz", get(server::health))
            .route("/readyz", get(ready))
            .method_not_allowed_fallback(reply::wrong_method);
        let store = self.transfers.storage.store.clone();
        let gateway = self.gateway.clone();
        let metrics = async move |request: axum::extract::Request| -> Reply {
            Grant::of(request.extensions()).require_admin()?;
            Scrape { store, streams: gateway.open_streams(), control: None }.reply()
        };
        let guarded = self.transfers.clone().routes().route("/metrics", get(metrics));
        let open = health;
        #[cfg(feature = "postgres")]
        let open = open.merge(self.postgres.neon_router(&self.gateway, &self.guard));
        data_port::router(&self.gateway, &self.guard, guarded, open)
    }

    /// The data port for PostgreSQL's clients.
    #[cfg(feature = "postgres")]
    pub fn postgres_port(&self) -> &crate::PostgresPort {
        &self.postgres
    }

    /// Fails `/readyz`, refuses new imports and exports, and waits until no transaction is open.
    ///
    /// Keep serving the router meanwhile, and bound the wait: queries are still taken.
    pub async fn drain(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
        #[cfg(feature = "postgres")]
        self.postgres.drain().await;
        self.gateway.no_transactions().await;
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.gateway.fmt(f)
    }
}
