//! Running a fleet from the command line. Most of these run on both engines.

/// Runs each `async fn(&Fleet)` on SQLite, and under `.ci/run postgres` on PostgreSQL.
macro_rules! on_both_engines {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::fleet::Fleet;

            #[tokio::test]
            async fn on_sqlite() {
                super::$test(&Fleet::start("sqlite").await).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn on_postgres() {
                super::$test(&Fleet::start("postgres").await).await;
            }
        }
    )*};
}

mod backup;
mod folders;
mod migrate;
mod previews;
mod selecting;
mod tokens;
mod undo;

use std::fs;

use serde_json::Value;

use crate::server::{CommandOutput, Server, Setup};

/// A server with an admin token, whose databases are of one engine.
pub struct Fleet {
    server: Server,
    engine: &'static str,
}

impl Fleet {
    pub async fn start(engine: &'static str) -> Self {
        Self::on_store(engine, "store").await
    }

    async fn on_store(engine: &'static str, store: &str) -> Self {
        let setup = if engine == "postgres" { crate::postgres::setup(&[]) } else { Setup::new() };
        Self { server: setup.store(store).with_admin_token().start().await, engine }
    }

    /// Another server, on a store that may be a folder beside this one's.
    async fn serving(&self, store: &str) -> Self {
        let folder = self.server.setup.path(store);
        Self::on_store(self.engine, if store.contains("://") { store } else { folder.to_str().unwrap() })
            .await
    }

    fn is_sqlite(&self) -> bool {
        self.engine == "sqlite"
    }

    /// Runs a command, whose words have spaces between them, with `more` as further arguments.
    async fn run_with(&self, words: &str, more: &[&str]) -> CommandOutput {
        let mut command = self.server.command(&Vec::from_iter(words.split(' ')));
        CommandOutput::of(command.args(more).env("DORMOUSE_STORE", "store"), b"").await
    }

    async fn run(&self, words: &str) -> CommandOutput {
        self.run_with(words, &[]).await
    }

    async fn run_as(&self, token: &str, words: &str, more: &[&str]) -> CommandOutput {
        self.run_with(words, &[more, &["--token", token]].concat()).await
    }

    async fn token(&self, flags: &str) -> String {
        self.run(&format!("token create {flags}")).await.ok().trim().to_owned()
    }

    /// Creates a database, with any settings after its name, and a table `t` whose one row has `v` = 1.
    async fn create(&self, name: &str) {
        self.run(&format!("create {name} --engine {}", self.engine)).await.ok();
        self.sql(name.split(' ').next().unwrap(), "CREATE TABLE t (v int); INSERT INTO t VALUES (1)").await;
    }

    /// The rows, with spaces between them.
    async fn sql(&self, target: &str, sql: &str) -> String {
        let csv = self.run_with(&format!("sql {target} --csv"), &[sql]).await.ok();
        Vec::from_iter(csv.lines().skip(1)).join(" ")
    }

    async fn values(&self, target: &str) -> String {
        self.sql(target, "SELECT v FROM t ORDER BY v").await
    }

    async fn head(&self, target: &str) -> u64 {
        self.run(&format!("status {target} --json")).await.json()["head_lsn"].as_u64().unwrap()
    }

    async fn branches(&self, db: &str) -> Vec<String> {
        names(&self.run(&format!("branch list {db} --json")).await.json()["branches"], "name")
    }

    async fn awake(&self) -> Vec<String> {
        let mut awake = names(&self.run("instances --json").await.json()["instances"], "db");
        awake.sort();
        awake
    }

    /// Writes a file where the commands run.
    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.server.setup.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// One field of each item of a list.
fn names(list: &Value, field: &str) -> Vec<String> {
    list.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} in {text}");
}
