//! What a run's tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::coverage::Coverage;
use crate::ledger::Ledger;
use crate::proxy::ProxyMode;
use crate::{Options, Result};

pub const HOSTS: usize = 2;
const DATABASES: usize = 3;
/// How long anything that must happen may take. Past it, the run has found a hang.
const HANG_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

pub struct World {
    pub options: Options,
    pub coverage: Coverage,
    pub hosts: [ServerState; HOSTS],
    pub banks: Vec<Bank>,
    /// While this is set, clients begin nothing.
    pub clients_paused: AtomicBool,
    pub http: reqwest::Client,
    credentials: [(&'static str, String); 2],
    failures: mpsc::Sender<String>,
}

/// What the tasks know of one server, across its restarts.
#[derive(Default)]
pub struct ServerState {
    /// None while it is down.
    pub urls: Mutex<Option<Urls>>,
    pub proxy_mode: Mutex<ProxyMode>,
    /// Transfers that it has acknowledged.
    pub acknowledged: AtomicU64,
}

#[derive(Clone)]
pub struct Urls {
    pub control: String,
    pub sql: String,
}

/// One database.
pub struct Bank {
    pub name: String,
    pub ledger: Mutex<Ledger>,
}

impl World {
    /// The world, and where the first [failure](Self::fail) arrives.
    pub fn new(options: Options) -> Result<(Arc<Self>, mpsc::Receiver<String>)> {
        // Without a key, an S3 client would look for one on the network.
        let variable = |name| match std::env::var(name) {
            Ok(value) if !value.is_empty() => Ok((name, value)),
            _ => Err(format!("{name} is not set; set it to the S3 server's")),
        };
        let credentials = [variable("AWS_ACCESS_KEY_ID")?, variable("AWS_SECRET_ACCESS_KEY")?];
        std::fs::create_dir_all(&options.folder)
            .map_err(|error| format!("cannot make {}: {error}", options.folder.display()))?;
        // A retry by the HTTP client could send a transfer twice.
        let http =
            reqwest::Client::builder().no_proxy().retry(reqwest::retry::never()).timeout(HANG_TIMEOUT / 3);
        let (failures, failed) = mpsc::channel(1);
        // In PostgreSQL a connection is a process, so fewer databases keep two cores as busy.
        let databases = if options.postgres.is_some() { 1 } else { DATABASES };
        let world = Self {
            options,
            coverage: Coverage::default(),
            hosts: Default::default(),
            banks: (0..databases)
                .map(|n| Bank { name: format!("bank{n}"), ledger: Mutex::default() })
                .collect(),
            clients_paused: AtomicBool::new(false),
            http: http.build().map_err(|error| error.to_string())?,
            credentials,
            failures,
        };
        Ok((Arc::new(world), failed))
    }

    pub fn is_postgres(&self) -> bool {
        self.options.postgres.is_some()
    }

    /// The one of two spellings that the engine takes.
    pub fn dialect<'a>(&self, sqlite: &'a str, postgres: &'a str) -> &'a str {
        if self.is_postgres() { postgres } else { sqlite }
    }

    /// Fails the run, from any task.
    pub fn fail(&self, why: String) {
        // If the channel is full, it has an earlier failure.
        let _ = self.failures.try_send(why);
    }

    /// Random numbers for one purpose, which no other's use disturbs. The name of the purpose is part of
    /// the seed, so another name gives other numbers.
    pub fn rng(&self, purpose: &str, number: usize) -> StdRng {
        let mix = |seed: u64, byte: u8| seed.wrapping_mul(0x100_0000_01b3) ^ u64::from(byte);
        StdRng::seed_from_u64(format!("{purpose} {number}").bytes().fold(self.options.seed, mix))
    }

    /// A command that can reach no store but the one at `endpoint`, and dies when it is dropped.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>, endpoint: std::net::SocketAddr) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .envs(self.credentials.clone())
            .env("AWS_ENDPOINT_URL", format!("http://{endpoint}"));
        command.env("AWS_ALLOW_HTTP", "true").env("AWS_REGION", "us-east-1");
        command.stdin(std::process::Stdio::null()).kill_on_drop(true);
        command
    }
}

/// Repeats `attempt` until it gives a value. Its error says what is still in the way.
pub async fn retry<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + HANG_TIMEOUT;
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(why) if Instant::now() > deadline => {
                return Err(format!("{what} took over {HANG_TIMEOUT:?}: {why}"));
            }
            Err(_) => tokio::time::sleep(POLL).await,
        }
    }
}
