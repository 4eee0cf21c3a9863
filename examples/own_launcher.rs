//! A host that starts workers in its own way, and checks that with Dormouse's conformance suite.
//!
//! These workers are plain processes that inherit nothing. For systemd, the three methods would run `systemd-run --collect`,
//! `systemctl list-units` and `systemctl stop`; for containers, `docker run --rm`, `docker ps` and `docker kill`.
//!
//! `cargo run --example own_launcher --features test-kit`

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use dormouse::engine::async_trait;
use dormouse::{
    Controller, ControllerBuilder, Error, ErrorCode, Result, RunningWorker, WorkerSpawner, WorkerSpec,
};
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

/// Stands in for a service manager, which knows its processes whichever controller asked for them.
struct Processes {
    store: PathBuf,
    running: Mutex<BTreeMap<String, (RunningWorker, Child)>>,
}

fn failed(cause: std::io::Error) -> Error {
    Error::new(ErrorCode::Unavailable, cause.to_string())
}

#[async_trait]
impl WorkerSpawner for Processes {
    async fn start(&self, worker: &WorkerSpec) -> Result<String> {
        let free_port =
            TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr()).map_err(failed)?;
        let url = format!("http://{free_port}");
        let mut running = self.running.lock().await;
        // The command may differ for each branch and profile. This one gets a thread for each of its CPUs.
        let child = Command::new(std::env::current_exe().map_err(failed)?)
            .arg(&self.store)
            .env_clear()
            .env("TOKIO_WORKER_THREADS", worker.profile.cpu_millis.div_ceil(1000).to_string())
            .envs(worker.variables(&url))
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .map_err(failed)?;
        println!("started a {} worker for {} at {url}", worker.profile.name, worker.target);
        running
            .insert(worker.id.clone(), (RunningWorker::new(&worker.id, worker.target.clone(), &url), child));
        Ok(url)
    }

    async fn list(&self) -> Result<Vec<RunningWorker>> {
        let mut running = self.running.lock().await;
        running.retain(|_, (_, child)| matches!(child.try_wait(), Ok(None)));
        Ok(running.values().map(|(worker, _)| worker.clone()).collect())
    }

    async fn stop(&self, id: &str) -> Result<()> {
        let mut running = self.running.lock().await;
        match running.get_mut(id) {
            Some((_, child)) => child.kill().await.map_err(failed),
            None => Ok(()),
        }
    }
}

/// What the controller and its workers have in common.
fn builder(store: &Path) -> ControllerBuilder {
    Controller::builder(store)
}

#[tokio::main]
async fn main() -> Result<()> {
    if let Some(store) = std::env::args_os().nth(1) {
        return builder(store.as_ref()).run_worker(std::future::pending()).await;
    }
    let store = tempfile::tempdir().map_err(failed)?;
    let spawner = Arc::new(Processes { store: store.path().to_owned(), running: Mutex::default() });
    dormouse::testing::check_launcher(|| builder(store.path()).worker_spawner(spawner.clone())).await?;
    println!("the launcher conforms");
    Ok(())
}
