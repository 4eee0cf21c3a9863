//! A host that serves PostgreSQL.

use std::net::Ipv4Addr;
use std::time::Instant;

use dormouse::postgres::Options;
use dormouse::{Api, NewDatabase};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::Result;
use super::bare_postgres::first_row;
use super::harness::{BenchHost, Harness};
use super::load::ms;

/// What asks for an empty PostgreSQL database.
pub fn new_postgres(db: &str) -> NewDatabase {
    let mut new = NewDatabase::new(db);
    new.engine = Some("postgres".into());
    new
}

/// A host with an empty disk, and its two ports.
pub struct PostgresHost {
    pub host: BenchHost,
    pub client: dormouse::Client,
    _serving: [AbortOnDropHandle<()>; 2],
    _disk: TempDir,
}

impl PostgresHost {
    pub async fn new(harness: &Harness, options: Options) -> Result<Self> {
        let disk = tempfile::tempdir()?;
        let host = harness
            .host_with(|builder| builder.cache_dir(disk.path()).cache_size(8 << 30).postgres(options))
            .await?;
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let control = bind().await?;
        let data = bind().await?;
        let client = dormouse::Client::new(&format!("http://{}", control.local_addr()?))?;
        let address = data.local_addr()?;
        let api = Api::builder(&host.controller).sql_address(address).pg_address(address).build()?;
        let serving = crate::server::postgres::serve(api.postgres_port(), data);
        let control = tokio::spawn(async move {
            let _ = axum::serve(control, api.control_router()).await;
        });
        Ok(Self { host, client, _serving: [serving, AbortOnDropHandle::new(control)], _disk: disk })
    }

    /// Makes a database that has been used, and is Cold.
    pub async fn create(&self, db: &str) -> Result<()> {
        self.host.controller.create_database(new_postgres(db)).await?;
        self.wake(db).await.map(drop)
    }

    /// The milliseconds from a connection's start to its first row. Then the database sleeps again.
    pub async fn wake(&self, db: &str) -> Result<f64> {
        let url = self.client.url(db, "main").await?;
        let began = Instant::now();
        let took = first_row(&url).await.map(|_| ms(began.elapsed()))?;
        self.host.controller.stop(db, "main").await?;
        Ok(took)
    }
}
