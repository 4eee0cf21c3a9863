//! `dormouse gateway`: the data port, with no controller in its process.

use dormouse::Gateway;

use super::{builder, http, postgres, process};
use crate::settings::Settings;
use crate::signals::Signals;
use crate::{Failure, output};

pub async fn run(settings: Settings) -> Result<(), Failure> {
    process::prepare(&settings)?;
    let mut signals = Signals::new()?;
    let (data, address) = http::bind(settings.sql_listen, "--sql-listen")?;
    let (pg, pg_address) = postgres::bind(&settings)?;
    let mut builder = Gateway::builder(builder::from_settings(&settings), settings.control.iter().flatten())
        .limits(builder::gateway_limits(&settings));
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
    if let Some(tls) = postgres::tls(&settings).map_err(Failure::WrongCall)? {
        builder = builder.pg_tls(tls);
    }
    let https = http::tls(&settings).map_err(Failure::WrongCall)?;
    let gateway = tokio::select! {
        gateway = builder.build() => gateway.map_err(Failure::of_store)?,
        () = signals.next() => return Ok(()),
    };
    let _serving = postgres::serve(gateway.postgres_port(), pg);
    let version = env!("CARGO_PKG_VERSION");
    let sql = http::describe(http::scheme(&settings), address);
    // A gateway whose output has gone still serves.
    let _ = output::print(format!(
        "Dormouse {version} is a gateway to {}\n{}\n  SQL          {sql}",
        settings.store,
        postgres::describe(pg_address)
    ));
    let drain_deadline = settings.controller.drain_deadline;
    let shutdown = async {
        // What is still open then is rolled back as the process exits.
        let _ = tokio::time::timeout(drain_deadline, gateway.drain()).await;
        Ok(())
    };
    Ok(http::serve(
        vec![(data, gateway.router())],
        https,
        signals,
        std::future::pending(),
        drain_deadline,
        Box::pin(shutdown),
    )
    .await?)
}
