//! Workers that a host's own spawner starts, and workers that have the host's hooks.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use dormouse::engine::async_trait;
use dormouse::sqlite::SqliteEngine;
use dormouse::testing::check_launcher;
use dormouse::{
    Controller, Error, ErrorCode, Result, RunningWorker, WorkerCommand, WorkerSpawner, WorkerSpec,
};
use dormouse_control::SupervisorExt;
use dormouse_store::BranchExt;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

/// Makes [`worker`] a worker, of the store that it names.
const STORE: &str = "TEST_WORKER_STORE";
const AS_WORKER: [&str; 3] = ["--exact", "spawner::worker", "--ignored"];

/// No test: the other tests start this program with only this to run.
#[tokio::test]
#[ignore = "it is a worker's main function"]
async fn worker() {
    let Some(store) = std::env::var_os(STORE) else { return };
    let engine =
        SqliteEngine::new().on_connection(|db| db.create_collation("length", |a, b| a.len().cmp(&b.len())));
    let builder = Controller::builder(store).engine(Arc::new(engine)).on_wake(async |wake| {
        match wake.target().db.as_str() {
            "broken" => Err("this tenant is broken")?,
            "slow" => std::future::pending().await,
            _ => {
                wake.sqlite()
                    .unwrap()
                    .batch("CREATE TABLE IF NOT EXISTS wakes (v); INSERT INTO wakes VALUES (1)")
                    .await?
            }
        };
        Ok(())
    });
    builder.run_worker(std::future::pending()).await.unwrap();
}

fn command(store: &Path) -> WorkerCommand {
    let program = WorkerCommand::new(std::env::current_exe().unwrap()).env(STORE, store);
    AS_WORKER.into_iter().fold(program, WorkerCommand::arg)
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    CannotStart,
    Exits,
    WrongUrl,
}

struct Processes {
    store: PathBuf,
    flaw: Flaw,
    running: Mutex<BTreeMap<String, (RunningWorker, Child)>>,
}

impl Processes {
    fn new(store: &Path, flaw: Flaw) -> Arc<Self> {
        Arc::new(Self { store: store.to_owned(), flaw, running: Mutex::default() })
    }
}

fn free_url() -> String {
    format!("http://{}", TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap())
}

#[async_trait]
impl WorkerSpawner for Processes {
    async fn start(&self, worker: &WorkerSpec) -> Result<String> {
        if self.flaw == Flaw::CannotStart {
            return Err(Error::new(ErrorCode::Unavailable, "there is no such image"));
        }
        let url = free_url();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(AS_WORKER).envs(worker.variables(&url)).stdin(Stdio::null()).stdout(Stdio::null());
        if self.flaw != Flaw::Exits {
            command.env(STORE, &self.store);
        }
        let listed = RunningWorker::new(&worker.id, worker.target.clone(), &url);
        self.running
            .lock()
            .await
            .insert(worker.id.clone(), (listed, command.kill_on_drop(true).spawn().unwrap()));
        Ok(if self.flaw == Flaw::WrongUrl { "http://127.0.0.1:1".into() } else { url })
    }

    async fn list(&self) -> Result<Vec<RunningWorker>> {
        let mut running = self.running.lock().await;
        running.retain(|_, (_, child)| child.try_wait().unwrap().is_none());
        Ok(running.values().map(|(worker, _)| worker.clone()).collect())
    }

    async fn stop(&self, id: &str) -> Result<()> {
        if let Some((_, child)) = self.running.lock().await.get_mut(id) {
            let _ = child.kill().await;
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_hosts_own_spawner_conforms() {
    let store = tempfile::tempdir().unwrap();
    let spawner = Processes::new(store.path(), Flaw::None);
    check_launcher(|| Controller::builder(store.path()).worker_spawner(spawner.clone())).await.unwrap();
}

#[tokio::test]
async fn the_process_launcher_conforms() {
    let store = tempfile::tempdir().unwrap();
    check_launcher(|| Controller::builder(store.path()).worker_command(command(store.path()))).await.unwrap();
}

#[tokio::test]
async fn a_spawner_whose_workers_exit_does_not_conform() {
    let store = tempfile::tempdir().unwrap();
    let spawner = Processes::new(store.path(), Flaw::Exits);
    let error = check_launcher(|| Controller::builder(store.path()).worker_spawner(spawner.clone()))
        .await
        .unwrap_err();
    assert!(error.message().contains("racing starts share one writer"), "{error}");
}

#[tokio::test]
async fn a_worker_that_does_not_come_up_fails_the_wake_with_the_cause_and_is_stopped() {
    for (flaw, cause) in [
        (Flaw::CannotStart, "cannot start a worker for db/main: there is no such image"),
        (Flaw::Exits, "check that it calls `run_worker`"),
        (Flaw::WrongUrl, "it cannot be reached at http://127.0.0.1:1"),
    ] {
        let store = tempfile::tempdir().unwrap();
        let spawner = Processes::new(store.path(), flaw);
        let deadline = Duration::from_secs(if flaw == Flaw::WrongUrl { 2 } else { 30 });
        let builder =
            Controller::builder(store.path()).worker_spawner(spawner.clone()).warm_deadline(deadline);
        let controller = builder.build().await.unwrap();
        controller.create_database("db").await.unwrap();
        let error = controller.start("db", "main").await.unwrap_err();
        assert!(error.message().contains(cause), "{error}");
        dormouse_testkit::eventually("it is gone", async || spawner.list().await.unwrap().is_empty()).await;
    }
}

#[tokio::test]
async fn hooks_run_in_a_worker_which_outlives_the_root_and_is_adopted_again() {
    let store = tempfile::tempdir().unwrap();
    let controller =
        Controller::builder(store.path()).worker_command(command(store.path())).build().await.unwrap();
    for db in ["db", "broken"] {
        controller.create_database(db).await.unwrap();
    }
    let error = controller.start("broken", "main").await.unwrap_err();
    assert!(
        error.message().contains("the wake hook of broken/main failed: this tenant is broken"),
        "{error}"
    );

    let db = controller.start("db", "main").await.unwrap();
    assert_eq!(db.sqlite().query_one::<bool>("SELECT 'b' < 'aa' COLLATE length", ()).await, Ok(true));
    controller.supervisor().supervisor_actor().kill();
    controller.ended().await;
    controller.restart(None).await.unwrap();
    assert_eq!(db.sqlite().query_one::<i64>("SELECT count(*) FROM wakes", ()).await, Ok(1));
    controller.force_stop("db", "main").await.unwrap();
}

#[tokio::test]
async fn a_prewarm_in_a_worker_gives_its_lease_back_clean_when_it_gives_way() {
    let store = tempfile::tempdir().unwrap();
    let builder = Controller::builder(store.path()).worker_command(command(store.path()));
    let controller =
        builder.max_concurrent_warms(1).warm_deadline(Duration::from_secs(60)).build().await.unwrap();
    for db in ["db", "slow"] {
        controller.create_database(db).await.unwrap();
    }
    let slow = dormouse_testkit::target("slow");
    let record = async || controller.supervisor().options().store.find(&slow).await.unwrap().record().clone();
    drop(controller.supervisor().prewarm(&slow));
    dormouse_testkit::eventually("it has the lease", async || record().await.lease.is_some()).await;

    // The slot is kept, so that the pre-warm cannot come back.
    let _slot = controller.supervisor().admission().enter().await.unwrap();
    dormouse_testkit::eventually("it has given the lease up", async || record().await.lease.is_none()).await;
    assert!(record().await.clean);
    controller.shutdown().await.unwrap();
}
