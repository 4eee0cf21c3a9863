//! Where writers run: the launcher that a controller gets, and what a worker process sets up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dormouse_control::{InProcessLauncher, Launcher};
use dormouse_link::{Peers, Tcp};
#[cfg(unix)]
use dormouse_workers::{WorkerCommand, variables, worker};
use dormouse_writer::WriterOptions;

use super::{ControllerBuilder, Opener};
use crate::Result;

type MakeLauncher = Box<dyn FnOnce(WriterOptions) -> Arc<dyn Launcher> + Send + Sync>;

pub(super) enum Placement {
    InProcess,
    #[cfg(unix)]
    Workers(WorkerCommand),
    #[cfg(feature = "kubernetes")]
    Pods(Box<crate::kubernetes::Options>),
    Hosted(Arc<dyn crate::WorkerSpawner>),
    Own(MakeLauncher),
}

impl Placement {
    /// Whether each wake starts a process on this host.
    pub fn starts_processes(&self) -> bool {
        match self {
            #[cfg(unix)]
            Self::Workers(_) => true,
            _ => false,
        }
    }

    pub async fn launcher(
        self,
        writers: WriterOptions,
        peers: &Peers,
        spare_workers: usize,
        warm_deadline: Duration,
    ) -> Result<Arc<dyn Launcher>> {
        let options = dormouse_workers::LauncherOptions {
            store: writers.store.clone(),
            peers: peers.clone(),
            profiles: writers.profiles.clone(),
            spare_workers,
        };
        Ok(match self {
            Self::InProcess => Arc::new(InProcessLauncher::new(writers)),
            Self::Own(make) => make(writers),
            Self::Hosted(spawner) => {
                Arc::new(dormouse_workers::hosted_launcher(spawner, options, warm_deadline).await?)
            }
            #[cfg(feature = "kubernetes")]
            Self::Pods(pods) => {
                let drain_deadline = writers.timing.drain_deadline();
                Arc::new(
                    dormouse_kubernetes::pod_launcher(*pods, options, warm_deadline, drain_deadline).await?,
                )
            }
            #[cfg(unix)]
            Self::Workers(command) => Arc::new(dormouse_workers::process_launcher(command, options).await?),
        })
    }
}

impl ControllerBuilder {
    /// Runs this process as a worker: it waits for the controller that started it to name a branch,
    /// and runs that branch's writer. Exit once it returns.
    ///
    /// Call it on a builder with the same store, engines and settings as the controller's. When `shutdown`
    /// is ready, as on SIGTERM, the writer drains and releases its lease. A worker caches blocks only in memory.
    ///
    /// ```no_run
    /// # tokio_test::block_on(async {
    /// use dormouse::{Controller, WorkerCommand};
    ///
    /// let builder = Controller::builder("s3://bucket/prefix");
    /// if std::env::args().any(|arg| arg == "--worker") {
    ///     return builder.run_worker(std::future::pending()).await;
    /// }
    /// let this_program = WorkerCommand::new(std::env::current_exe().unwrap()).arg("--worker");
    /// let controller = builder.worker_command(this_program).build().await?;
    /// # controller.shutdown().await
    /// # }).unwrap();
    /// ```
    #[cfg(unix)]
    pub async fn run_worker(mut self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Some(given) = variables::Environment::of_this_process()? else {
            let setup = async {
                let url = self.advertise_url.as_deref().unwrap_or("http://127.0.0.1:0");
                let (host, _) = Tcp::parse(url).map_err(|error| error.context("advertise_url"))?;
                let address = self.peer_listen.map(|address| SocketAddr::new(address.ip(), 0));
                self.set_up_worker(&format!("http://{host}:0"), address).await
            };
            dormouse_workers::run_as_child_process(setup, shutdown).await?;
            return Ok(());
        };
        let profile = self.profiles.get(&given.profile)?.clone();
        // A Pod or a container is killed if it outgrows its profile.
        self.settings.memory_cache_size = self.settings.memory_cache_size.min(profile.memory / 4);
        self.settings.memory_budget = Some(super::budgets::within(profile.memory));
        self.store.holder = Some(given.holder);
        let mut setup = self.set_up_worker(&given.endpoint, None).await?;
        setup.writers.fixed_profile = Some(profile);
        worker::run_when_claimed(setup, shutdown).await?;
        Ok(())
    }

    #[cfg(unix)]
    async fn set_up_worker(&self, url: &str, address: Option<SocketAddr>) -> Result<worker::Setup> {
        Ok(worker::Setup {
            writers: self.writer_options(&self.open_storage(Opener::Worker).await?),
            listener: self.network.listen(url, address).await?,
            timeouts: worker::Timeouts {
                idle_timeout: self.settings.idle_timeout,
                warm_deadline: self.settings.warm_deadline,
            },
        })
    }
}
