//! The ways in which one client could take a server down.

use dormouse::{At, BranchUpdate};
use futures::future::try_join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::FILES;
use crate::bench::Result;
use crate::bench::options::Scale;
use crate::bench::server::Server;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    WideRow,
    Inserts,
    Reads,
    Rewrites,
    EndlessQueries,
    TemporaryTables,
    SilentConnections,
    HugeImport,
    WorkerInsert,
}

/// The rows of a load that has this many megabytes in a full run.
fn rows(megabytes: u64, scale: Scale) -> String {
    let count = megabytes * scale.large / 1000;
    format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})")
}

fn insert(megabytes: u64, scale: Scale) -> String {
    format!("{} INSERT INTO t SELECT randomblob(1000) FROM n", rows(megabytes, scale))
}

impl Load {
    pub const ALL: [Self; 9] = [
        Self::WideRow,
        Self::Inserts,
        Self::Reads,
        Self::Rewrites,
        Self::EndlessQueries,
        Self::TemporaryTables,
        Self::SilentConnections,
        Self::HugeImport,
        Self::WorkerInsert,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::WideRow => "a row of 200 huge values",
            Self::Inserts => "six large inserts",
            Self::Reads => "64 large reads",
            Self::Rewrites => "ten rewrites",
            Self::EndlessQueries => "256 endless queries",
            Self::TemporaryTables => "ten temporary tables",
            Self::SilentConnections => "silent connections",
            Self::HugeImport => "an import of 100 GB",
            Self::WorkerInsert => "a worker's large insert",
        }
    }

    pub fn flags(self) -> &'static str {
        if self == Self::WorkerInsert { "--launcher process --spare-workers 0" } else { "" }
    }

    fn branches(self) -> usize {
        match self {
            Self::Inserts => 6,
            Self::EndlessQueries => 8,
            _ => 0,
        }
    }

    pub async fn prepare(self, server: &Server, db: &str, scale: Scale) -> Result<()> {
        let client = server.client()?;
        client.create_database(db).await?;
        server.sql.execute(db, "CREATE TABLE t (v BLOB)").await?;
        match self {
            Self::Reads => drop(server.sql.execute(db, &insert(45, scale)).await?),
            Self::Rewrites => drop(server.sql.execute(db, &insert(100, scale)).await?),
            Self::TemporaryTables => {
                client.update_branch(db, "main", BranchUpdate::default().max_size(Some(10_000_000))).await?;
            }
            _ => {}
        }
        for branch in 0..self.branches() {
            client.create_branch(db, format!("b{branch}").as_str(), "main", At::Head).await?;
        }
        Ok(())
    }

    /// Runs once, and gives how each of its requests ended.
    pub async fn run(self, server: &Server, db: &str, scale: Scale) -> Result<Vec<String>> {
        let main = format!("{db}/main");
        let branch = |number: usize| format!("{db}/b{}", number % self.branches());
        let send = async |target: String, sql: String| server.sql.outcome(&target, &[sql]).await;
        match self {
            Self::WideRow => {
                let columns: Vec<_> = (0..200).map(|column| format!("zeroblob(30000000+{column})")).collect();
                Ok(vec![send(main, format!("SELECT {}", columns.join(", "))).await?])
            }
            Self::Inserts => {
                try_join_all((0..6).map(|number| send(branch(number), insert(230, scale)))).await
            }
            Self::Reads => try_join_all((0..64).map(|_| send(main.clone(), "SELECT v FROM t".into()))).await,
            Self::Rewrites => server
                .sql
                .outcome(&main, &vec!["UPDATE t SET v = randomblob(1000)".into(); 10])
                .await
                .map(|outcome| vec![outcome]),
            Self::EndlessQueries => {
                let endless =
                    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
                let query = async |number| {
                    let ended = timeout(3 * scale.period, send(branch(number), endless.into())).await;
                    ended.unwrap_or_else(|_| Ok("closed".into()))
                };
                try_join_all((0..256).map(query)).await
            }
            Self::TemporaryTables => {
                let create =
                    format!("CREATE TEMP TABLE big AS {} SELECT randomblob(1000) FROM n", rows(480, scale));
                let statements = [create, "SELECT count(*) FROM sqlite_temp_schema".into()];
                try_join_all((0..10).map(|_| server.sql.outcome(&main, &statements))).await
            }
            Self::SilentConnections => {
                let connect = async |_| {
                    let mut socket = TcpStream::connect(server.sql.address()).await?;
                    let _ = timeout(scale.period, socket.read(&mut [0])).await;
                    Result::Ok("closed".to_owned())
                };
                let health = async {
                    tokio::time::sleep(scale.period / 2).await;
                    server.check_health().await
                };
                let connections = FILES + scale.herd;
                Ok(tokio::try_join!(try_join_all((0..connections).map(connect)), health)?.0)
            }
            Self::HugeImport => {
                let mut socket = TcpStream::connect(server.sql.address()).await?;
                let head = "POST /db/huge/import HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100000000000\r\n\r\n";
                socket.write_all(head.as_bytes()).await?;
                let status = BufReader::new(socket).lines().next_line().await?.unwrap_or_default();
                Ok(vec![if status.contains(" 413 ") { "too_large".to_owned() } else { status }])
            }
            Self::WorkerInsert => Ok(vec![send(main, insert(157, scale)).await?]),
        }
    }
}
