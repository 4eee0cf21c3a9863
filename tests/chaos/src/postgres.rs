//! Requests to a PostgreSQL branch, and what each kind of failure promises.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::http::{Failure, ServerClient};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

impl ServerClient<'_> {
    async fn connect(self, target: &str) -> Result<Client, Failure> {
        let url = self
            .control(Method::GET, &format!("/{target}/url"), Value::Null)
            .await
            .map_err(|_| Failure::Down)?;
        let connecting = tokio_postgres::connect(url["url"].as_str().unwrap_or_default(), NoTls);
        let connected = tokio::time::timeout(REQUEST_TIMEOUT, connecting).await.map_err(|_| Failure::Down)?;
        let (client, connection) =
            connected.map_err(|error| match self.classify_postgres(target, &error) {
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
        open_client: &mut Option<Client>,
        statements: &[impl AsRef<str>],
    ) -> Result<Vec<Value>, Failure> {
        let client = match open_client {
            Some(client) => client,
            None => open_client.insert(self.connect(target).await?),
        };
        let mut results = Vec::new();
        for sql in statements {
            let answer = tokio::time::timeout(REQUEST_TIMEOUT, client.simple_query(sql.as_ref())).await;
            let messages = answer.map_err(|_| Failure::Unknown("no answer in time"))?;
            let row = |message| match message {
                SimpleQueryMessage::Row(row) => Some(json!([{"value": row.get(0)}])),
                _ => None,
            };
            let messages = messages.map_err(|error| self.classify_postgres(target, &error))?;
            results.push(messages.into_iter().filter_map(row).collect());
        }
        Ok(results)
    }

    /// Has `pg_amcheck` read the whole branch, over its server's own socket. That server may be killed meanwhile.
    pub async fn amcheck(self, target: &str) -> Result<(), Failure> {
        let mut client = None;
        let rows = self.postgres(target, &mut client, &["SELECT pg_backend_pid()"]).await?;
        let folder = format!("/proc/{}/cwd", rows[0][0][0]["value"].as_str().unwrap_or_default());
        let program =
            self.world.options.postgres.as_ref().expect("the engine is PostgreSQL").join("pg_amcheck");
        let mut command = self.world.command(program, self.world.options.s3);
        let db = target.split('/').next().unwrap_or_default();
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
        let output = tokio::time::timeout(REQUEST_TIMEOUT, command.output()).await;
        match output.ok().and_then(Result::ok).ok_or(Failure::Unknown("no answer in time"))? {
            output if output.status.success() => Ok(()),
            output => {
                // The failure means damage only if the server lived through the check.
                self.postgres(target, &mut client, &["SELECT 1"]).await?;
                match String::from_utf8_lossy(&output.stdout) {
                    report if report.is_empty() || is_caused_by_wipe(&report) => Err(Failure::Down),
                    report => Err(self.unexpected(target, &json!(report))),
                }
            }
        }
    }

    fn classify_postgres(self, target: &str, error: &tokio_postgres::Error) -> Failure {
        match error.as_db_error().map(|error| (error.code().code(), error.message())) {
            None => Failure::Unknown("connection lost"),
            Some(("40P01", _)) => Failure::Refused("deadlock"),
            Some(("57014", _)) => Failure::Unknown("cancelled"),
            Some((code, _)) if code.starts_with("57P0") => Failure::Unknown("its server ended"),
            Some((_, message)) if is_caused_by_wipe(message) => Failure::Unknown("its folder was wiped"),
            Some((code, message)) => self.unexpected(target, &json!({"code": code, "message": message})),
        }
    }
}

fn is_caused_by_wipe(message: &str) -> bool {
    let signs = [
        "No such file",
        "Input/output error",
        "not a valid data directory",
        "could not access status of transaction",
        "\" does not exist",
    ];
    signs.iter().any(|sign| message.contains(sign))
        && !message.starts_with("relation")
        && !message.contains("damaged")
}
