//! `dormouse serve` and `dormouse gateway` as real processes, and a client of their data ports.

use std::process::Stdio;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use dormouse::Client;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::data::{self, ROW_BYTES};
use super::load::concurrently;
use super::s3_server::S3Server;
use super::{Result, usage};

const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Server {
    process: Child,
    pub pid: u32,
    /// The URL of the control API. A gateway has none, so there it is the data port's.
    control: String,
    pub sql: SqlClient,
    /// From the spawn until `/readyz` said yes.
    pub start_up: Duration,
}

/// A client of one data port.
#[derive(Clone)]
pub struct SqlClient {
    http: reqwest::Client,
    url: String,
}

impl Server {
    /// A controller with the default settings but for `flags`, which caches only in memory.
    pub async fn serve(s3: &S3Server, flags: &str) -> Result<Self> {
        Self::start(
            Command::new(std::env::current_exe()?),
            s3,
            &format!("serve --listen 127.0.0.1:0 {flags}"),
        )
        .await
    }

    /// The same, in a process that may open only this many `files`.
    pub async fn serve_with_files(s3: &S3Server, flags: &str, files: usize) -> Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(format!(r#"ulimit -n {files} && exec "$0" "$@""#)).arg(std::env::current_exe()?);
        Self::start(shell, s3, &format!("serve --listen 127.0.0.1:0 {flags}")).await
    }

    pub async fn gateway(&self, s3: &S3Server) -> Result<Self> {
        Self::start(
            Command::new(std::env::current_exe()?),
            s3,
            &format!("gateway --control {}", self.control),
        )
        .await
    }

    async fn start(mut program: Command, s3: &S3Server, args: &str) -> Result<Self> {
        let http = reqwest::Client::builder().no_proxy().build()?;
        let began = Instant::now();
        let mut process = program
            .args(args.split_whitespace())
            .args(["--sql-listen", "127.0.0.1:0"])
            .env_clear()
            .envs(s3.variables.clone())
            .env("DORMOUSE_CACHE_SIZE", "0")
            .env("TMPDIR", std::env::temp_dir())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let mut log = BufReader::new(process.stderr.take().expect("it is piped")).lines();
        tokio::spawn(async move {
            while let Ok(Some(line)) = log.next_line().await {
                if !line.starts_with("Stopping.") {
                    crate::output::note(line);
                }
            }
        });
        let mut banner = BufReader::new(process.stdout.take().expect("it is piped")).lines();
        let ready = async {
            let mut urls = Vec::new();
            loop {
                let line = banner.next_line().await?.ok_or(format!("`dormouse {args}` did not start"))?;
                if let Some(url) = line.split_whitespace().find(|word| word.starts_with("http://")) {
                    urls.push(url.to_owned());
                }
                if line.trim_start().starts_with("SQL") {
                    break;
                }
            }
            while !http.get(format!("{}/readyz", urls[0])).send().await?.status().is_success() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            Result::Ok(urls)
        };
        let urls = tokio::time::timeout(START_TIMEOUT, ready).await??;
        Ok(Self {
            start_up: began.elapsed(),
            pid: process.id().ok_or("it has ended")?,
            control: urls[0].clone(),
            sql: SqlClient { http, url: urls[urls.len() - 1].clone() },
            process,
        })
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.control)?)
    }

    /// Asks for `/healthz`, on a new connection.
    pub async fn check_health(&self) -> Result<()> {
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(1)).build()?;
        http.get(format!("{}/healthz", self.control)).send().await?.error_for_status()?;
        Ok(())
    }

    /// The proportional set size of it and its workers, which counts a shared page once.
    pub fn proportional_bytes(&self) -> Result<f64> {
        usage::children(self.pid)?.into_iter().chain([self.pid]).map(usage::proportional_bytes).sum()
    }

    /// Stops every branch first, since a worker would outlive the server.
    pub async fn close(self) -> Result<()> {
        let client = self.client()?;
        let awake = client.instances().await?;
        concurrently(awake.len(), async |number| {
            let target = &awake[number];
            Ok(client.force_stop(target.db.as_str(), target.branch.as_str()).await?)
        })
        .await?;
        self.end().await
    }

    pub async fn end(mut self) -> Result<()> {
        kill_process(Pid::from_raw(self.pid.cast_signed()).ok_or("it has no id")?, Signal::TERM)?;
        self.process.wait().await?;
        Ok(())
    }
}

impl SqlClient {
    /// The result of one statement, over Hrana.
    pub async fn execute(&self, db: &str, sql: &str) -> Result<Value> {
        let requests = json!([{"type": "execute", "stmt": {"sql": sql}}, {"type": "close"}]);
        let request = self.http.post(format!("{}/db/{db}/main/v2/pipeline", self.url));
        let mut answer: Value = request.json(&json!({"requests": requests})).send().await?.json().await?;
        let result = answer.pointer_mut("/results/0/response/result").map(Value::take);
        Ok(result.ok_or_else(|| format!("the server answered {answer}"))?)
    }

    /// Its `HOST:PORT`.
    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    /// Runs `statements` on one stream of `target`, and gives the code of the last error, or "ok". It keeps no rows.
    pub async fn outcome(&self, target: &str, statements: &[String]) -> Result<String> {
        /// An error is near the end of an answer.
        const TAIL_BYTES: usize = 16 << 10;
        let execute = |sql| json!({"type": "execute", "stmt": {"sql": sql}});
        let requests: Vec<_> = statements.iter().map(execute).chain([json!({"type": "close"})]).collect();
        let request = self.http.post(format!("{}/db/{target}/v2/pipeline", self.url));
        let mut response = request.json(&json!({"requests": requests})).send().await?;
        let mut tail = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
            tail.extend_from_slice(&chunk[chunk.len().saturating_sub(TAIL_BYTES)..]);
        }
        let tail = String::from_utf8_lossy(&tail);
        let code = tail.rsplit_once(r#""code":""#).and_then(|(_, rest)| rest.split('"').next());
        Ok(code.unwrap_or("ok").to_owned())
    }

    /// Reads one row of `db`.
    pub async fn read(&self, db: &str) -> Result<()> {
        let result = self.execute(db, "SELECT v FROM t WHERE id = 1").await?;
        let row =
            result["rows"][0][0]["base64"].as_str().ok_or_else(|| format!("the server answered {result}"))?;
        data::check_size(STANDARD_NO_PAD.decode(row.trim_end_matches('='))?.len() as u64, ROW_BYTES)
    }
}
