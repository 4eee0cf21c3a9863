//! Requests to a PostgreSQL branch, and what each kind of failure promises.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::http::{Failure, Via};

const PATIENCE: Duration = Duration::from_secs(20);

impl Via<'_> {
    async fn connect(self, target: &str) -> Result<Client, Failure> {
        let url = self
            .control(Method::GET, &format!("/{target}/url"), Value::Null)
            .await
            .map_err(|_| Failure::Down)?;
        let connecting = tokio_postgres::connect(url["url"].as_str().unwrap_or_default(), NoTls);
        let connected = tokio::time::timeout(PATIENCE, connecting).await.map_err(|_| Failure::Down)?;
        let (client, connection) = connected.map_err(|error| match self.judge_postgres(target, &error) {
            Failure::Unknown(why) => Failure::Refused(why),
            failure => failure,
        })?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Runs `statements` until one fails, and gives the first column of each one's rows, as Hrana would.
    pub async fn postgres(
        self,
        target: &str,
        kept: &mut Option<Client>,
        statements: &[impl AsRef<str>],
    ) -> Result<Vec<Value>, Failure> {
        let client = match kept {
            Some(client) => client,
            None => kept.insert(self.connect(target).await?),
        };
        let mut results = Vec::new();
        for sql in statements {
            let answer = tokio::time::timeout(PATIENCE, client.simple_query(sql.as_ref())).await;
            let messages = answer.map_err(|_| Failure::Unknown("no answer in time"))?;
            let row = |message| match message {
                SimpleQueryMessage::Row(row) => Some(json!([{"value": row.get(0)}])),
                _ => None,
            };
            results.push(
                messages
                    .map_err(|error| self.judge_postgres(target, &error))?
                    .into_iter()
                    .filter_map(row)
                    .collect(),
            );
        }
        Ok(results)
    }

    /// Has `pg_amcheck` read the whole branch, over its server's own socket. That server may be killed meanwhile.
    pub async fn amcheck(self, target: &str) -> Result<(), Failure> {
        let mut client = None;
        let rows = self.postgres(target, &mut client, &["SELECT pg_backend_pid()"]).await?;
        let folder = format!("/proc/{}/cwd", rows[0][0][0]["value"].as_str().unwrap_or_default());
        let program = self.0.options.postgres.as_ref().expect("the engine is PostgreSQL").join("pg_amcheck");
        let (mut command, db) =
            (self.0.command(program, self.0.options.s3), target.split('/').next().unwrap_or_default());
        command.args([
            "-h",
            &folder,
            "-U",
            "dormouse",
            "--install-missing",
            "--heapallindexed",
            "--schema=public",
            db,
        ]);
        let output = tokio::time::timeout(PATIENCE, command.output()).await;
        match output.ok().and_then(Result::ok).ok_or(Failure::Unknown("no answer in time"))? {
            output if output.status.success() => Ok(()),
            output => {
                // It found damage only if its server has lived through it.
                self.postgres(target, &mut client, &["SELECT 1"]).await?;
                match String::from_utf8_lossy(&output.stdout) {
                    said if said.is_empty() || is_of_a_wipe(&said) => Err(Failure::Down),
                    said => Err(self.wrong(target, &json!(said))),
                }
            }
        }
    }

    fn judge_postgres(self, target: &str, error: &tokio_postgres::Error) -> Failure {
        match error.as_db_error().map(|error| (error.code().code(), error.message())) {
            None => Failure::Unknown("connection lost"),
            Some(("40P01", _)) => Failure::Refused("deadlock"),
            Some(("57014", _)) => Failure::Unknown("cancelled"),
            Some((code, _)) if code.starts_with("57P0") => Failure::Unknown("its server ended"),
            Some((_, message)) if is_of_a_wipe(message) => Failure::Unknown("its folder was wiped"),
            Some((code, message)) => self.wrong(target, &json!({"code": code, "message": message})),
        }
    }
}

fn is_of_a_wipe(message: &str) -> bool {
    let signs = [
        "No such file",
        "not a valid data directory",
        "could not access status of transaction",
        "\" does not exist",
    ];
    signs.iter().any(|sign| message.contains(sign)) && !message.starts_with("relation")
}
