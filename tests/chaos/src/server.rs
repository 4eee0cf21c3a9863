//! One `dormouse serve` process, and its successors.

use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};

use crate::world::{Urls, World, retry};
use crate::{Result, cache};

pub const LEASE_TTL: Duration = Duration::from_millis(800);
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// Short times and a small memory cache, so that sleep, takeover, GC and the disk are all in constant use.
const SETTINGS: &str = "--listen 127.0.0.1:0 --sql-listen 127.0.0.1:0 --pg-listen 127.0.0.1:0 \
    --idle-timeout 300ms --drain-deadline 1s \
    --transaction-timeout 1s --history-retention 2s --reconcile-interval 1s --memory-cache-size 4MiB \
    --cache-size 32MiB";

pub struct Server {
    world: Arc<World>,
    host: usize,
    proxy: SocketAddr,
    process: Option<Child>,
    /// Whether the running process has a disk that takes no writes.
    pub disk_is_full: bool,
}

impl Server {
    pub async fn new(world: &Arc<World>, host: usize) -> Result<Self> {
        let proxy = crate::proxy::spawn(world.clone(), host).await;
        let proxy = proxy.map_err(|error| format!("cannot start a proxy: {error}"))?;
        Ok(Self { world: world.clone(), host, proxy, process: None, disk_is_full: false })
    }

    pub fn cache(&self) -> PathBuf {
        self.world.options.folder.join(format!("cache-{}", self.host))
    }

    /// Starts a process. One that cannot reach the store may refuse to start, and then another is tried.
    pub async fn start(&mut self, full_disk: bool) -> Result {
        self.disk_is_full = full_disk;
        retry("starting a server", async || {
            let (process, urls) = self.launch().await.inspect_err(|_| {
                self.world.coverage.add("server: did not start, and was started again", 1);
            })?;
            self.process = Some(process);
            *self.world.hosts[self.host].urls.lock() = Some(urls);
            Ok(())
        })
        .await
    }

    fn command(&self) -> Result<Command> {
        let world = &self.world;
        let options = &self.world.options;
        let mut command = world.command(&options.binary, self.proxy);
        let mut cache = self.cache();
        match &options.small_disk {
            _ if !self.disk_is_full => {}
            Some(disk) => {
                cache::fill(disk)?;
                cache = disk.join(format!("cache-{}", self.host));
            }
            None => {
                command = world.command("/bin/sh", self.proxy);
                command.args(["-c", r#"trap "" XFSZ; ulimit -f 1; exec "$0" "$@""#]).arg(&options.binary);
            }
        }
        command.args(["serve", "--store", &options.store]).args(SETTINGS.split_whitespace());
        command.arg(format!("--lease-ttl={}ms", LEASE_TTL.as_millis())).arg("--cache-dir").arg(cache);
        if let Some(bin) = &options.postgres {
            // Checkpoints, and so snapshots of a running server, come often. A later flag beats an earlier one.
            let settings =
                "max_wal_size=4MB,min_wal_size=2MB,checkpoint_completion_target=0.1,deadlock_timeout=50ms";
            command
                .args(["--postgres-settings", settings, "--cache-size", "400MiB", "--postgres-bin"])
                .arg(bin);
        }
        command.env("DORMOUSE_LOG", "warn,dormouse=info").stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(command)
    }

    async fn launch(&self) -> Result<(Child, Urls)> {
        let mut process = self.command()?.spawn().map_err(|error| format!("cannot run dormouse: {error}"))?;
        let log = tokio::spawn(keep_log(
            self.world.clone(),
            self.host,
            process.stderr.take().expect("it is piped"),
        ));
        let mut banner = BufReader::new(process.stdout.take().expect("it is piped")).lines();
        let mut url_after = async |label: &str| loop {
            let line = tokio::time::timeout(START_TIMEOUT, banner.next_line()).await.ok()?.ok()??;
            if let Some(url) = line.trim().strip_prefix(label) {
                return Some(url.trim().to_owned());
            }
        };
        if let Some(control) = url_after("control API").await
            && let Some(sql) = url_after("SQL").await
        {
            return Ok((process, Urls { control, sql }));
        }
        drop(process);
        Err(log.await.unwrap_or_default())
    }

    pub fn signal(&self, signal: Signal) -> Result {
        let pid = self.process.as_ref().and_then(Child::id).and_then(|id| Pid::from_raw(id as i32));
        kill_process(pid.ok_or("the server is not running")?, signal).map_err(|error| error.to_string())
    }

    /// Ends the process with `signal`, and fails if it had ended by itself or does not end as it should.
    pub async fn end(&mut self, signal: Signal) -> Result {
        // Before the signal: once the process has ended, any other program may get its ports.
        *self.world.hosts[self.host].urls.lock() = None;
        self.signal(signal)?;
        let mut process = self.process.take().expect("it was just signalled");
        let status = retry("ending a server", async || {
            process.try_wait().map_err(|error| error.to_string())?.ok_or_else(|| "it still runs".to_owned())
        })
        .await?;
        let is_expected =
            if signal == Signal::KILL { status.signal() == Some(signal.as_raw()) } else { status.success() };
        if is_expected { Ok(()) } else { Err(format!("server {} ended with {status}", self.host)) }
    }
}

/// Appends a process's log to its host's, fails the run at a panic, and returns the last line.
async fn keep_log(world: Arc<World>, host: usize, stderr: ChildStderr) -> String {
    let path = world.options.folder.join(format!("server-{host}.log"));
    let mut lines = BufReader::new(stderr).lines();
    let mut last = String::new();
    let copy = async {
        let mut file = tokio::fs::File::options().create(true).append(true).open(&path).await?;
        file.write_all(b"--- a new process\n").await?;
        while let Some(line) = lines.next_line().await? {
            file.write_all(format!("{line}\n").as_bytes()).await?;
            // A panic's message is on the line after its place.
            if last.contains("panicked at") {
                world.fail(format!("server {host}: {last} {line}"));
            }
            last = line;
        }
        file.flush().await
    };
    if let Err(error) = copy.await {
        world.fail(format!("cannot write {}: {error}", path.display()));
    }
    last
}
