//! PostgreSQL with no Dormouse: bare, with a distant standby, and behind PgBouncer.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use dormouse_postgres::{Connection, Options, PostgresEngine};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio_util::task::AbortOnDropHandle;

use super::{Result, timer};

/// As the engine has them, so that only the way to the server and to its standby differs.
const SETTINGS: &str =
    "fsync=off shared_buffers=32MB max_wal_size=256MB listen_addresses=127.0.0.1 lc_messages=C";

/// A data directory, and a free port for its server.
pub struct BarePostgres {
    bin: PathBuf,
    /// The user and group that the programs run as, if not this process's.
    account: Option<(u32, u32)>,
    folder: TempDir,
    port: u16,
}

fn free_port() -> Result<u16> {
    Ok(std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

fn url(port: u16) -> String {
    format!("postgres://owner@127.0.0.1:{port}/postgres")
}

fn not_run(program: &Path, cause: &std::io::Error) -> String {
    format!("cannot run {}: {cause}; install all of PostgreSQL's programs", program.display())
}

/// Starts a process, and waits until it has printed `words` on its stderr.
async fn spawn_until_logged(command: &mut Command, words: &str) -> Result<Child> {
    let spawned = command.stderr(Stdio::piped()).spawn();
    let mut child = spawned.map_err(|cause| not_run(command.as_std().get_program().as_ref(), &cause))?;
    let mut lines = BufReader::new(child.stderr.take().expect("it is piped")).lines();
    let mut last = String::new();
    while !last.contains(words) {
        last = lines
            .next_line()
            .await?
            .ok_or_else(|| format!("{:?} said: {last}", command.as_std().get_program()))?;
    }
    tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
    Ok(child)
}

/// Shuts a server down, or ends one of the other programs.
pub async fn end(mut child: Child) -> Result<()> {
    let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).ok_or("it has ended")?;
    kill_process(pid, Signal::INT)?;
    child.wait().await?;
    Ok(())
}

impl BarePostgres {
    pub async fn new() -> Result<Self> {
        let (bin, account) = PostgresEngine::new(Options::default(), None).programs().await?;
        // Another user may not be able to reach this process's own temporary folder.
        let folder = if account.is_some() { tempfile::tempdir_in("/tmp") } else { tempfile::tempdir() }?;
        let this = Self { bin, account, folder, port: free_port()? };
        this.give_to_account(this.folder.path())?;
        this.run("initdb", "-N -A trust -U owner -k --wal-segsize=1 --locale=C -E UTF8 data").await?;
        Ok(this)
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    fn give_to_account(&self, folder: &Path) -> std::io::Result<()> {
        match self.account {
            Some((user, group)) => chown(folder, Some(user), Some(group)),
            None => Ok(()),
        }
    }

    fn command(&self, program: &Path, args: &str) -> Command {
        let mut command = Command::new(program);
        command.args(args.split_whitespace()).current_dir(&self.folder).env_clear().kill_on_drop(true);
        if let Some((user, group)) = self.account {
            command.uid(user).gid(group);
        }
        command
    }

    /// What one of PostgreSQL's programs prints.
    pub async fn run(&self, program: &str, args: &str) -> Result<String> {
        let path = self.bin.join(program);
        let output = self.command(&path, args).output().await.map_err(|cause| not_run(&path, &cause))?;
        if !output.status.success() {
            return Err(format!("{program}: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Starts the server, and gives it with a connection that has had its first row.
    pub async fn start(&self, extra_settings: &str) -> Result<(Child, Connection)> {
        let settings: String = SETTINGS
            .split(' ')
            .chain(extra_settings.split_whitespace())
            .map(|it| format!(" -c {it}"))
            .collect();
        let args = format!("-D data -p {} -k {} {settings}", self.port, self.folder.path().display());
        let server =
            spawn_until_logged(&mut self.command(&self.bin.join("postgres"), &args), "ready to accept")
                .await?;
        Ok((server, first_row(&self.url()).await?))
    }

    /// A synchronous standby that is a round trip of `delay` away, and syncs nothing.
    pub async fn standby(&self, delay: Duration) -> Result<(Child, AbortOnDropHandle<()>)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let server = self.port;
        let args = format!("-v -n --synchronous -D . -d {}", url(listener.local_addr()?.port()));
        let proxy = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(SocketAddr::from((Ipv4Addr::LOCALHOST, server))).await
                else {
                    return;
                };
                let _ = near.set_nodelay(true);
                let _ = far.set_nodelay(true);
                let (from_near, to_near) = near.into_split();
                let (from_far, to_far) = far.into_split();
                tokio::spawn(relay(from_near, to_far, delay));
                tokio::spawn(relay(from_far, to_near, Duration::ZERO));
            }
        }));
        let memory = tempfile::tempdir_in("/dev/shm")?;
        self.give_to_account(memory.path())?;
        let mut command = self.command(&self.bin.join("pg_receivewal"), &args);
        let standby = spawn_until_logged(command.current_dir(&memory), "starting log streaming").await?;
        // The task owns the proxy and the standby's folder, so that one handle ends both.
        let owner = tokio::spawn(async move {
            let _ = proxy.await;
            drop(memory);
        });
        Ok((standby, AbortOnDropHandle::new(owner)))
    }

    /// PgBouncer in session mode and its URL, or none if it is not installed.
    pub async fn pgbouncer(&self) -> Result<Option<(Child, String)>> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates =
            std::env::split_paths(&path).chain(["/usr/sbin".into()]).map(|it| it.join("pgbouncer"));
        let port = free_port()?;
        let Some(program) = candidates.find(|program| program.is_file()) else {
            return Ok(None);
        };
        let folder = self.folder.path().display();
        let server = self.port;
        let config = format!(
            "[databases]\npostgres = host={folder} port={server} user=owner\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nauth_type = any\ndefault_pool_size = 64\nunix_socket_dir =\nlog_connections = 0\n"
        );
        std::fs::write(self.folder.path().join("pgbouncer.ini"), config)?;
        let pgbouncer =
            spawn_until_logged(&mut self.command(&program, "pgbouncer.ini"), "process up").await?;
        Ok(Some((pgbouncer, url(port))))
    }
}

/// A connection that has had its first row.
pub async fn first_row(url: &str) -> Result<Connection> {
    let mut connection = dormouse_postgres::connect(url).await?;
    let rows = connection.run(b"SELECT count(*) FROM pg_database", None).await?.rows;
    if rows == [[Some("3".to_owned())]] {
        Ok(connection)
    } else {
        Err(format!("it answered {rows:?}").into())
    }
}

/// Passes each piece on `delay` after it came, however many are on their way.
async fn relay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut in_flight) = tokio::sync::mpsc::unbounded_channel();
    let receive = async move {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(read @ 1..) = from.read(&mut buffer).await {
            let _ = sender.send((Instant::now() + delay, buffer[..read].to_vec()));
        }
    };
    let deliver = async move {
        while let Some((due, piece)) = in_flight.recv().await {
            timer::sleep(due.saturating_duration_since(Instant::now())).await;
            let _ = to.write_all(&piece).await;
        }
    };
    tokio::join!(receive, deliver);
}
