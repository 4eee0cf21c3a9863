//! `dormouse serve`: the process around a controller and its two routers.

use std::net::SocketAddr;

use dormouse::{Api, ApiBuilder, Controller, Result};

use super::{builder, http, memory, postgres, process, worker};
use crate::settings::{Launcher, Settings};
use crate::signals::Signals;
use crate::{Failure, output};

pub async fn run(settings: Settings) -> Result<(), Failure> {
    process::prepare(&settings)?;
    let mut signals = Signals::new()?;
    let (control_listener, control_address) = http::bind(settings.listen, "--listen")?;
    let mut sql_port = None;
    let mut pg_port = None;
    if !settings.no_gateway {
        sql_port = Some(http::bind(settings.sql_listen, "--sql-listen")?);
        pg_port = Some(postgres::bind(&settings)?);
    }
    let (sql_listener, sql_address) = sql_port.unzip();
    let (pg_listener, pg_address) = pg_port.unzip();
    let https = http::tls(&settings).map_err(Failure::WrongCall)?;
    let pg_tls = postgres::tls(&settings).map_err(Failure::WrongCall)?;

    let builder = builder::from_settings(&settings);
    let builder = match settings.launcher {
        Launcher::InProcess => builder,
        Launcher::Process => builder.worker_command(worker::command(&settings)?),
        #[cfg(feature = "kubernetes")]
        Launcher::Kubernetes => builder.kubernetes(worker::pods(&settings).map_err(Failure::WrongCall)?),
    };
    let controller = tokio::select! {
        controller = builder.build() => controller.map_err(Failure::of_store)?,
        () = signals.next() => return Ok(()),
    };
    let _trimming = memory::keep_trimmed(&controller);
    let mut api = api(&controller, &settings, sql_address.unwrap_or(settings.sql_listen))
        .pg_address(pg_address.or(settings.pg_listen).unwrap_or(postgres::DEFAULT_ADDRESS));
    if let Some(tls) = pg_tls {
        api = api.pg_tls(tls);
    }
    let api = api.build()?;
    let _serving = pg_listener.map(|listener| postgres::serve(api.postgres_port(), listener));
    let mut routers = vec![(control_listener, api.control_router())];
    if let Some(listener) = sql_listener {
        routers.push((listener, api.data_router()));
    }
    // A server whose output has gone still serves.
    let _ = output::print(banner(&settings, control_address, sql_address, pg_address));
    let shutdown = Box::pin(api.shutdown());
    // Only a fault in Dormouse ends the root here, so it exits, and whatever runs it starts afresh.
    Ok(http::serve(routers, https, signals, controller.ended(), settings.controller.drain_deadline, shutdown)
        .await?)
}

fn api(controller: &Controller, settings: &Settings, sql_address: SocketAddr) -> ApiBuilder {
    let mut builder = Api::builder(controller)
        .sql_address(sql_address)
        .https(settings.tls_cert.is_some())
        .manual_control(settings.manual_control)
        .gateway_limits(builder::gateway_limits(settings));
    if let Some(token) = &settings.token {
        builder = builder.token(token);
    }
    if let Some(url) = &settings.public_sql_url {
        builder = builder.public_sql_url(url);
    }
    builder = builder.allowed_origins(settings.allowed_origins.iter().flatten());
    if let Some(domain) = &settings.sql_domain {
        builder = builder.sql_domain(domain);
    }
    if let Some(address) = &settings.public_pg_addr {
        builder = builder.public_pg_addr(address);
    }
    builder
}

fn banner(
    settings: &Settings,
    control: SocketAddr,
    sql: Option<SocketAddr>,
    pg: Option<SocketAddr>,
) -> String {
    let scheme = http::scheme(settings);
    let control_url = format!("{scheme}{}", http::reachable(control));
    let mut lines = vec![
        format!("Dormouse {} is serving {}", env!("CARGO_PKG_VERSION"), settings.store),
        format!("  control API  {}", http::describe(scheme, control)),
        format!("  dashboard    {control_url}/"),
    ];
    if let Some(sql) = sql {
        lines.push(format!("  SQL          {}", http::describe(scheme, sql)));
    }
    if let Some(pg) = pg {
        lines.push(postgres::describe(pg));
    }
    if let Some(url) = &settings.public_sql_url {
        lines.push(format!("  public URL   {url}"));
    }
    lines.push("\nNext, in another terminal:".to_owned());
    if http::reachable(control) != Settings::default().listen || settings.tls_cert.is_some() {
        lines.push(format!("  export DORMOUSE_URL={control_url}"));
    }
    if settings.token.is_some() {
        lines.push("  export DORMOUSE_TOKEN=...".to_owned());
    }
    if sql.is_none() {
        lines.push(format!("  dormouse gateway --store {} --control {control_url} &", settings.store));
    }
    lines.push("  dormouse create shop\n  dormouse sql shop \"SELECT 'hello'\"".to_owned());
    lines.join("\n")
}
