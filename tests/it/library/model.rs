//! Random histories, with each branch beside a plain SQLite file that is given the same statements.

use std::collections::BTreeMap;

use dormouse::sqlite::rusqlite::Connection;
use dormouse::{At, Error, ErrorCode, Lsn, NewDatabase};
use dormouse_control::SupervisorExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const SCHEMA: &str =
    "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, pad TEXT); CREATE INDEX by_n ON t (n)";
const CONTENT: &str = "SELECT id, n, pad FROM t ORDER BY id";

/// A branch, as the statements that make each of its states.
#[derive(Clone)]
struct Model {
    parent: Option<String>,
    states: BTreeMap<Lsn, Vec<String>>,
}

impl Model {
    fn head(&self) -> &Vec<String> {
        self.states.last_key_value().unwrap().1
    }
}

struct World {
    rng: StdRng,
    bucket: Bucket,
    node: Node,
    keeps_history: bool,
    /// By `DB/BRANCH`.
    branches: BTreeMap<String, Model>,
}

async fn new_node(bucket: &Bucket, keeps_history: bool) -> Node {
    let retention = Duration::from_secs(if keeps_history { 86_400 } else { 0 });
    // A compaction waits for up to one heartbeat to publish.
    Node::join(bucket, |builder| {
        builder.history_retention(retention).heartbeat_interval(Duration::from_millis(20))
    })
    .await
}

impl World {
    async fn step(&mut self) {
        let controller = self.node.controller.clone();
        let Some(target) = self.branches.keys().choose(&mut self.rng).cloned() else {
            return self.create_database(None).await;
        };
        let (db, branch) = target.split_once('/').unwrap();
        let past = self.branches[&target]
            .states
            .keys()
            .choose(&mut self.rng)
            .copied()
            .filter(|_| self.keeps_history);
        match self.rng.random_range(0..100) {
            0..45 => self.write(&target).await,
            45..57 => {
                let name = format!("b{}", self.rng.random_range(0..6));
                let at = past.filter(|_| self.rng.random());
                let made = controller.create_branch(db, &name, branch, at.map_or(At::Head, At::Lsn)).await;
                let statements = at
                    .map_or(self.branches[&target].head(), |lsn| &self.branches[&target].states[&lsn])
                    .clone();
                let child = format!("{db}/{name}");
                if self.branches.contains_key(&child) {
                    assert_eq!(made.unwrap_err().code(), ErrorCode::AlreadyExists);
                    return;
                }
                let states = [(made.unwrap().head_lsn, statements)].into();
                self.branches.insert(child.clone(), Model { parent: Some(target), states });
                self.compare(&child).await;
            }
            57..66 => {
                let parent =
                    self.branches[&target].parent.clone().filter(|_| past.is_none() || self.rng.random());
                let (at, statements) = match (parent, past) {
                    (Some(parent), _) => (None, self.branches[&parent].head()),
                    (None, Some(lsn)) => (Some(At::Lsn(lsn)), &self.branches[&target].states[&lsn]),
                    (None, None) => return,
                };
                let statements = statements.clone();
                let reset = controller.reset_branch(db, branch, at).await.unwrap();
                let states = &mut self.branches.get_mut(&target).unwrap().states;
                let replaced = states.insert(reset.head_lsn, statements);
                assert!(replaced.is_none());
                self.compare(&target).await;
            }
            66..72 if branch != "main" => {
                let mut subtree = vec![target.clone()];
                while let Some((child, _)) = self.branches.iter().find(|(name, model)| {
                    !subtree.contains(name)
                        && model.parent.as_ref().is_some_and(|parent| subtree.contains(parent))
                }) {
                    subtree.push(child.clone());
                }
                let cascade = self.rng.random();
                let deleted =
                    controller.delete_branch(db, branch, cascade).await.map_err(|error| error.code());
                assert_eq!(
                    deleted,
                    if cascade || subtree.len() == 1 { Ok(()) } else { Err(ErrorCode::HasChildren) }
                );
                self.branches.retain(|name, _| deleted.is_err() || !subtree.contains(name));
            }
            66..68 => {
                controller.delete_database(db).await.unwrap();
                self.branches.retain(|name, _| !name.starts_with(&format!("{db}/")));
            }
            68..74 => self.create_database(Some(&target)).await,
            74..80 => {
                if let Some(writer) = controller.supervisor().writer(&target.parse().unwrap()) {
                    writer.perform(dormouse_link::ControlRequest::Compact).await.unwrap();
                }
            }
            80..87 => {
                controller.gc(db).await.unwrap();
            }
            87..95 => {
                controller.stop(db, branch).await.unwrap();
            }
            _ => self.crash().await,
        }
    }

    async fn create_database(&mut self, template: Option<&String>) {
        let db = format!("d{}", self.rng.random_range(0..2));
        let main = format!("{db}/main");
        let new = template.map_or(NewDatabase::new(&db), |template| NewDatabase::new(&db).template(template));
        let created = self.node.controller.create_database(new).await;
        if self.branches.contains_key(&main) {
            assert_eq!(created.unwrap_err().code(), ErrorCode::AlreadyExists);
            return;
        }
        created.unwrap();
        let statements =
            template.map_or(vec![SCHEMA.to_owned()], |template| self.branches[template].head().clone());
        if template.is_none() {
            self.node.sql(&main).await.batch(SCHEMA).await.unwrap();
        }
        let states = [(self.head(&main).await, statements)].into();
        self.branches.insert(main, Model { parent: None, states });
    }

    async fn write(&mut self, target: &str) {
        let a = self.rng.random_range(1..400);
        let b = self.rng.random_range(2..9);
        let statement = match self.rng.random_range(0..10) {
            0..5 => format!(
                "WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < {b} * 8) \
                 INSERT INTO t (n, pad) SELECT i * {a}, printf('%.*c', {a} * {b}, 'x') FROM s"
            ),
            5..7 => format!("UPDATE t SET n = n + {a} WHERE id % {b} = 0"),
            7..9 => format!("DELETE FROM t WHERE n % {b} = 1"),
            _ => "VACUUM".to_owned(),
        };
        self.node.sql(target).await.execute(&statement, ()).await.unwrap();
        let lsn = self.head(target).await;
        let model = self.branches.get_mut(target).unwrap();
        model.states.insert(lsn, [&model.head()[..], &[statement]].concat());
    }

    /// The host loses the store and dies, and another with an empty cache takes over.
    async fn crash(&mut self) {
        self.node.faults.outage();
        let supervisor = self.node.controller.supervisor();
        for writer in supervisor.instances().iter().filter_map(|(target, _)| supervisor.writer(target)) {
            writer.kill(Error::invalid("the host died"));
        }
        let ahead = self.node.clock.skew_ms() + 20_000;
        self.node = new_node(&self.bucket, self.keeps_history).await;
        self.node.clock.set_skew_ms(ahead);
    }

    async fn head(&self, target: &str) -> Lsn {
        let (db, branch) = target.split_once('/').unwrap();
        self.node.controller.branch(db, branch).await.unwrap().head_lsn
    }

    async fn compare(&self, target: &str) {
        let folder = tempfile::tempdir().unwrap();
        let plain = Connection::open(folder.path().join("plain.db")).unwrap();
        plain
            .execute_batch(&format!("PRAGMA synchronous = OFF; {}", self.branches[target].head().join(";")))
            .unwrap();
        let mut rows = plain.prepare(CONTENT).unwrap();
        let expected: Vec<(i64, i64, String)> =
            rows.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect();

        let sql = self.node.sql(target).await;
        assert!(sql.query::<(i64, i64, String)>(CONTENT, ()).await.unwrap() == expected, "{target} differs");
        assert_eq!(sql.query_one::<String>("PRAGMA integrity_check", ()).await.unwrap(), "ok");
    }
}

/// `DORMOUSE_TEST_SEEDS=500` runs more.
#[tokio::test]
async fn every_branch_equals_a_plain_sqlite_file_with_the_same_history() {
    let seeds = std::env::var("DORMOUSE_TEST_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let bucket = Bucket::memory();
        let keeps_history = seed % 3 > 0;
        let node = new_node(&bucket, keeps_history).await;
        let mut world = World {
            rng: StdRng::seed_from_u64(seed),
            bucket,
            node,
            keeps_history,
            branches: BTreeMap::new(),
        };
        for step in 1..=150 {
            world.step().await;
            if step % 50 == 0 {
                // From the store, and not from a cache that could hide what GC took.
                world.crash().await;
                for target in world.branches.keys() {
                    world.compare(target).await;
                    let db = target.split_once('/').unwrap().0;
                    assert_eq!(world.node.controller.check(db).await.unwrap().problems, [""; 0]);
                }
            }
        }
    }
}
