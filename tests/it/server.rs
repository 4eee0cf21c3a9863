//! Runs the real binary: `serve` on free loopback ports, and the commands that call it.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use dormouse::{BranchRef, Client, LifecycleState};
use dormouse_core::ProcessId;
use dormouse_testkit::eventually;
use reqwest::Method;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

/// How long a process or a request may take before its test fails.
pub const DEADLINE: Duration = Duration::from_secs(60);

pub const ADMIN: &str = "the-admin-secret";
/// Where a setup may have a copy of the binary, to upgrade.
const INSTALLED: &str = "dormouse.installed";

/// The binary, to run in `folder`, with none of this process's `DORMOUSE_*` variables.
pub fn dormouse(folder: &Path) -> Command {
    let installed = Some(folder.join(INSTALLED)).filter(|path| path.exists());
    let mut command = Command::new(installed.unwrap_or(env!("CARGO_BIN_EXE_dormouse").into()));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("DORMOUSE_")) {
        command.env_remove(name);
    }
    command.current_dir(folder).env("XDG_CACHE_HOME", folder.join("user-cache")).kill_on_drop(true);
    command
}

/// What a command that has ended gave.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    pub async fn of(command: &mut Command, stdin: &[u8]) -> Self {
        Self::within(DEADLINE, command, stdin).await
    }

    pub async fn within(deadline: Duration, command: &mut Command, stdin: &[u8]) -> Self {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let feed = async move {
            // The command may exit without reading it all.
            let _ = pipe.write_all(stdin).await;
        };
        let ((), output) = tokio::join!(feed, tokio::time::timeout(deadline, child.wait_with_output()));
        let output = output.expect("the command ends").unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Its stdout, given that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts that it exited with `code`, and said one line that has all these words. Returns the line.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) -> String {
        assert_eq!((self.code, self.stderr.lines().count()), (Some(code), 1), "{self:?}");
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{words:?} in {self:?}");
        self.stderr
    }
}

/// Where a setup's processes run, and list their workers. Dropping it kills the workers that are left.
struct Folder(TempDir);

impl Folder {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn workers(&self) -> Vec<Worker> {
        let list = self.path().join(format!("dormouse-workers-{}", rustix::process::geteuid().as_raw()));
        let read = |file: fs::DirEntry| serde_json::from_slice(&fs::read(file.path()).ok()?).ok();
        fs::read_dir(list).into_iter().flatten().flatten().filter_map(read).filter(Worker::exists).collect()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        for worker in self.workers() {
            worker.signal(Signal::KILL);
        }
    }
}

/// A worker process that has been given a branch.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
pub struct Worker {
    process: ProcessId,
    pub target: BranchRef,
}

impl Worker {
    pub fn pid(&self) -> u32 {
        self.process.pid_for(&ProcessId::current().unwrap()).unwrap()
    }

    pub fn exists(&self) -> bool {
        !self.process.has_ended(&ProcessId::current().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        if self.exists() {
            let _ = kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal);
        }
    }
}

/// How to start a server. Its store is `store` and its cache `cache`, in a folder of its own.
#[derive(Clone)]
pub struct Setup {
    folder: Arc<Folder>,
    flags: Vec<String>,
    env: Vec<(String, String)>,
}

impl Setup {
    pub fn new() -> Self {
        Self::bare().flags(&["--store", "store", "--cache-dir", "cache"])
    }

    /// With no flags but the free ports.
    pub fn bare() -> Self {
        let setup =
            Self { folder: Arc::new(Folder(TempDir::new().unwrap())), flags: Vec::new(), env: Vec::new() };
        setup.flags(&["--listen", "127.0.0.1:0", "--sql-listen", "127.0.0.1:0", "--pg-listen", "127.0.0.1:0"])
    }

    /// A later flag beats an earlier one.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(ToString::to_string));
        self
    }

    /// A path or a URL.
    pub fn store(self, store: impl AsRef<OsStr>) -> Self {
        self.flags(&["--store", store.as_ref().to_str().unwrap()])
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Gives its servers the token [`ADMIN`], which their clients and commands then send.
    pub fn with_admin_token(self) -> Self {
        self.env("DORMOUSE_TOKEN", ADMIN)
    }

    fn has_admin_token(&self) -> bool {
        self.env.iter().any(|(_, value)| value == ADMIN)
    }

    /// Runs a copy of the binary.
    pub fn installed(self) -> Self {
        self.install();
        self
    }

    /// Runs the binary with this limit on open files.
    pub fn with_file_limit(self, files: usize) -> Self {
        let script = self.path("limited.sh");
        let binary = env!("CARGO_BIN_EXE_dormouse");
        fs::write(&script, format!("#!/bin/sh\nulimit -n {files} && exec '{binary}' \"$@\"\n")).unwrap();
        // Copied by another process, for the reason that `install` gives.
        assert!(
            std::process::Command::new("install")
                .arg(script)
                .arg(self.path(INSTALLED))
                .status()
                .unwrap()
                .success()
        );
        self
    }

    /// Runs another build of the binary.
    pub fn running(self, binary: impl AsRef<Path>) -> Self {
        std::os::unix::fs::symlink(binary, self.path(INSTALLED)).unwrap();
        self
    }

    /// Replaces that copy, as a package manager would, and gives its path.
    pub fn install(&self) -> PathBuf {
        // In another process, so that no child of this one inherits the file while it is open for writing.
        let mut install = std::process::Command::new("install");
        install.arg(env!("CARGO_BIN_EXE_dormouse")).arg(self.path(INSTALLED));
        assert!(install.status().unwrap().success());
        self.path(INSTALLED)
    }

    /// A place in the folder where the server and its commands run.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self) -> Command {
        let mut command = dormouse(self.folder.path());
        command
            .arg("serve")
            .args(&self.flags)
            .env("TMPDIR", self.folder.path())
            .envs(self.env.iter().cloned());
        command
    }

    /// Gives the control API an address that no other test has, so that a restart finds it free.
    pub fn fixed_address(self) -> Self {
        static NEXT: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let host = NEXT.fetch_add(1, Ordering::Relaxed);
        self.flags(&["--listen", &format!("127.{}.{low}.{host}:7070", high | 1)])
    }

    /// The workers of this setup's servers that still exist, in the order of their branches.
    pub fn workers(&self) -> Vec<Worker> {
        let mut workers = self.folder.workers();
        workers.sort_by(|a, b| a.target.cmp(&b.target));
        workers
    }

    /// Starts `dormouse gateway` on the same store.
    pub async fn gateway(&self, controllers: &[&Server]) -> Server {
        let urls: Vec<_> = controllers.iter().map(|server| server.control_url.as_str()).collect();
        let mut command = dormouse(self.folder.path());
        command.args([
            "gateway",
            "--store",
            "store",
            "--sql-listen",
            "127.0.0.1:0",
            "--pg-listen",
            "127.0.0.1:0",
            "--control",
            &urls.join(","),
        ]);
        command.envs(self.env.iter().cloned());
        self.spawn(command, "SQL", Some(urls[0])).await
    }

    /// Runs a server that is expected not to start.
    pub async fn refused(&self) -> CommandOutput {
        CommandOutput::of(&mut self.command(), b"").await
    }

    /// Starts a server, and waits until it has printed its addresses. It may be called again for a restart.
    pub async fn start(&self) -> Server {
        self.spawn(self.command(), "Next", None).await
    }

    async fn spawn(&self, mut command: Command, last_word: &str, control_url: Option<&str>) -> Server {
        let log = tempfile::NamedTempFile::new().unwrap();
        let output = fs::File::options().append(true).open(log.path()).unwrap();
        let mut child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let mut text = String::new();
        eventually("serve prints its addresses", async || {
            let exit = child.try_wait().unwrap();
            text = fs::read_to_string(log.path()).unwrap();
            assert_eq!(exit, None, "{text}");
            text.contains(last_word) && text.ends_with('\n')
        })
        .await;
        let address = |label: &str| {
            let line = text.lines().find(|line| line.trim_start().starts_with(label))?;
            line.split_whitespace().find(|word| word.starts_with("http")).map(str::to_owned)
        };
        let control_url = control_url.map(str::to_owned).or(address("control")).unwrap();
        let sql_url = address("SQL").unwrap_or_default();
        let mut client = Client::new(&control_url).unwrap();
        let mut http = http();
        if self.has_admin_token() {
            client = client.with_token(ADMIN).unwrap();
            http = http_with_token(ADMIN);
        }
        Server { setup: self.clone(), child, log, control_url, sql_url, client, http }
    }
}

/// A plain HTTP client for loopback.
pub fn http() -> reqwest::Client {
    plain_http().build().unwrap()
}

/// The same, but it sends `token`.
pub fn http_with_token(token: &str) -> reqwest::Client {
    let header = (reqwest::header::AUTHORIZATION, format!("Bearer {token}").parse().unwrap());
    plain_http().default_headers([header].into_iter().collect()).build().unwrap()
}

fn plain_http() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(DEADLINE)
}

/// The status and the JSON of the answer to `request`. An empty body is null.
pub async fn answer(request: reqwest::RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    let body = response.text().await.unwrap();
    (status, if body.is_empty() { Value::Null } else { serde_json::from_str(&body).expect(&body) })
}

/// A running `dormouse serve` or `dormouse gateway`. Dropping it kills it.
pub struct Server {
    pub setup: Setup,
    child: Child,
    log: tempfile::NamedTempFile,
    /// `http://127.0.0.1:PORT`, as is `sql_url`.
    pub control_url: String,
    pub sql_url: String,
    pub client: Client,
    pub http: reqwest::Client,
}

impl Server {
    /// A server with these flags, and an empty database `shop`.
    pub async fn with_shop(flags: &[&str]) -> Self {
        let server = Setup::new().flags(flags).start().await;
        server.client.create_database("shop").await.unwrap();
        server
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id().expect("the server has not been waited for")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        tokio::time::timeout(DEADLINE, self.child.wait()).await.expect("the server exits").unwrap()
    }

    /// `kill -9`.
    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// A command that calls this server.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = dormouse(self.setup.folder.path());
        command.env("DORMOUSE_URL", &self.control_url).args(args);
        if self.setup.has_admin_token() {
            command.env("DORMOUSE_TOKEN", ADMIN);
        }
        command
    }

    pub async fn cli(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(&mut self.command(args), b"").await
    }

    /// Calls the control API, with no `Content-Type`.
    pub async fn call(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let method = Method::from_bytes(method.as_bytes()).unwrap();
        answer(self.http.request(method, format!("{}{path}", self.control_url)).body(body.to_owned())).await
    }

    pub async fn until(&self, db: &str, branch: &str, state: LifecycleState) {
        let reached = async || self.client.status(db, branch).await.is_ok_and(|status| status.state == state);
        eventually(&format!("{db}/{branch} is {state}"), reached).await;
    }

    /// A Hrana stream to `target`, which is `DB/BRANCH`.
    pub fn stream(&self, target: &str) -> Stream {
        Stream {
            http: self.http.clone(),
            url: format!("{}/db/{target}/v2/pipeline", self.sql_url),
            baton: Value::Null,
        }
    }

    /// Runs one statement that must succeed, and gives its rows.
    pub async fn sql(&self, target: &str, sql: &str) -> Vec<Vec<String>> {
        self.stream(target).execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }
}

pub struct Stream {
    http: reqwest::Client,
    url: String,
    baton: Value,
}

impl Stream {
    /// The same stream, but its later requests have this token.
    pub fn with_token(self, token: &str) -> Self {
        Self { http: http_with_token(token), ..self }
    }

    /// The rows as text, or the error's JSON. A request that got no answer has the code `no_answer`.
    pub async fn execute(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Value> {
        let body = json!({"baton": self.baton, "requests": [{"type": "execute", "stmt": {"sql": sql}}]});
        let body = async { self.http.post(&self.url).json(&body).send().await?.json::<Value>().await };
        let body = body.await.map_err(|cause| json!({"code": "no_answer", "message": cause.to_string()}))?;
        if let Some(baton) = body.get("baton") {
            self.baton = baton.clone();
        }
        if let Some(error) = body.get("error").or(body["results"][0].get("error")) {
            return Err(error.clone());
        }
        let text = |cell: &Value| cell["value"].as_str().map_or(cell["value"].to_string(), str::to_owned);
        let rows = body["results"][0]["response"]["result"]["rows"].as_array().unwrap();
        Ok(rows.iter().map(|row| row.as_array().unwrap().iter().map(text).collect()).collect())
    }
}

/// Every file and folder under `folder`, in order.
pub fn tree(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let with_contents =
        |path: PathBuf| if path.is_dir() { [vec![path.clone()], tree(&path)].concat() } else { vec![path] };
    paths.into_iter().flat_map(with_contents).collect()
}

/// A loopback port that refuses connections for as long as the socket is kept, and its URL.
pub fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    (socket, url)
}
