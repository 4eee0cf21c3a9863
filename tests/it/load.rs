//! Clients that write while a test does something else.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use dormouse_testkit::eventually;
use futures::future::join_all;
use serde_json::Value;

use crate::server::Server;

pub struct Load {
    targets: Vec<String>,
    /// By target.
    acknowledged: RefCell<Vec<BTreeSet<String>>>,
    pub failures: RefCell<Vec<Value>>,
}

impl Load {
    /// Creates `databases`, each with a table `t`.
    pub async fn new(gateway: &Server, databases: &[&str]) -> Self {
        let targets: Vec<_> = databases.iter().map(|db| format!("{db}/main")).collect();
        for (db, target) in databases.iter().zip(&targets) {
            gateway.client.create_database(*db).await.unwrap();
            gateway.sql(target, "CREATE TABLE t (v)").await;
        }
        Self {
            targets,
            acknowledged: vec![BTreeSet::new(); databases.len()].into(),
            failures: RefCell::default(),
        }
    }

    /// Writes to each database through `gateway`, in single statements and in transactions, until `test` ends.
    pub async fn during<T>(&self, gateway: &Server, test: impl Future<Output = T>) -> T {
        let is_over = Cell::new(false);
        let client = async |index: usize, in_transaction: bool| {
            for count in 0.. {
                if is_over.get() {
                    break;
                }
                let value = format!("{in_transaction}-{count}");
                let mut stream = gateway.stream(&self.targets[index]);
                let insert = format!("INSERT INTO t VALUES ('{value}')");
                let script =
                    if in_transaction { &["BEGIN IMMEDIATE", &insert, "COMMIT"][..] } else { &[&insert[..]] };
                let written = async {
                    for sql in script {
                        stream.execute(sql).await?;
                    }
                    Ok(())
                };
                match written.await {
                    Ok(()) => {
                        self.acknowledged.borrow_mut()[index].insert(value);
                    }
                    Err(error) => self.failures.borrow_mut().push(error),
                }
                // Leaves the cores to the other tests.
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
        };
        let clients = (0..self.targets.len()).flat_map(|index| [client(index, false), client(index, true)]);
        let test = async {
            self.wait_for_writes().await;
            let result = test.await;
            self.wait_for_writes().await;
            is_over.set(true);
            result
        };
        let (_, result) = tokio::join!(join_all(clients), test);
        result
    }

    /// Waits until each database has acknowledged some more.
    pub async fn wait_for_writes(&self) {
        let counts = || self.acknowledged.borrow().iter().map(BTreeSet::len).collect::<Vec<_>>();
        let before = counts();
        eventually("writes go on", async || {
            counts().iter().zip(&before).all(|(now, before)| *now > before + 5)
        })
        .await;
    }

    /// Asserts that all that was acknowledged is there, and nothing twice.
    pub async fn verify(&self, gateway: &Server) {
        for (target, acknowledged) in self.targets.iter().zip(self.acknowledged.take()) {
            let rows = gateway.sql(target, "SELECT v FROM t").await.concat();
            let stored: BTreeSet<_> = rows.iter().cloned().collect();
            assert_eq!(stored.len(), rows.len(), "a commit to {target} was doubled");
            assert_eq!(acknowledged.difference(&stored).next(), None, "a commit to {target} was lost");
        }
    }
}
