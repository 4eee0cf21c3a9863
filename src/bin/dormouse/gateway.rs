//! `dormouse gateway`: the data port, with no controller in its process.

use dormouse::Gateway;

use crate::settings::Settings;
use crate::signals::Signals;
use crate::{Failure, opening, output, ports, process};

pub async fn run(settings: Settings) -> Result<(), Failure> {
    process::prepare()?;
    let mut signals = Signals::new()?;
    let (data, address) = ports::bind(settings.sql_listen, "--sql-listen")?;
    let mut builder = Gateway::builder(opening::builder_with_disk(&settings), &settings.control)
        .limits(settings.gateway.clone());
    if let Some(token) = &settings.token {
        builder = builder.token(token);
    }
    if let Some(url) = &settings.public_sql_url {
        builder = builder.public_sql_url(url);
    }
    let gateway = tokio::select! {
        gateway = builder.build() => gateway.map_err(Failure::of_store)?,
        () = signals.next() => return Ok(()),
    };
    let (version, place) = (env!("CARGO_PKG_VERSION"), ports::place(address));
    // A gateway whose output has gone still serves.
    let _ = output::print(format!(
        "Dormouse {version} is a gateway to {}\n  SQL          {place}",
        settings.store
    ));
    let drain = async {
        // What is still open then is rolled back as the process exits.
        let _ = tokio::time::timeout(settings.drain_deadline, gateway.drain()).await;
        Ok(())
    };
    Ok(ports::serve([(data, gateway.router())], signals, settings.drain_deadline, drain).await?)
}
