//! PostgreSQL's programs, as children that cannot outlive this process.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, mpsc};

use dormouse_core::{Error, ErrorCode, Result};
use parking_lot::Mutex;
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Pid, Signal, getpid, getppid, kill_process, set_parent_process_death_signal};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::unix::pipe;
use tokio::sync::{oneshot, watch};

use super::Folder;
use super::preload::Library;

/// How much of what a process has said is kept, to explain its end.
const KEPT_LINES: usize = 6;
const MAX_LINE_BYTES: u64 = 1024;

/// The kernel signals a child when the *thread* that made it ends, so all are made by one that never does.
static PARENT: LazyLock<mpsc::Sender<Box<dyn FnOnce() + Send>>> = LazyLock::new(|| {
    let (jobs, queue) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
    std::thread::spawn(move || {
        for job in queue {
            job();
        }
    });
    jobs
});

/// A program to run with a folder, which it reaches as [`Folder::path`].
pub(crate) struct Program {
    command: Command,
    folder: Arc<Folder>,
    /// Kept open until the child has inherited them.
    files: Vec<File>,
}

/// Dropping it ends the process at once.
pub(crate) struct Process {
    name: String,
    /// None once it may be reaped, after which its id could be another's.
    child: Arc<Mutex<Option<Child>>>,
    pub stdin: Option<pipe::Sender>,
    pub stdout: Option<pipe::Receiver>,
    pub status: watch::Receiver<Status>,
}

/// What a process has written to its stderr, and whether it has ended.
#[derive(Default)]
pub(crate) struct Status {
    lines: VecDeque<String>,
    /// A server has said that it takes connections.
    pub is_ready: bool,
    /// The versions of the libraries that sort text, as a server's guard has said them once it was in place.
    pub collations: Option<String>,
    /// Set once it has ended, and all its children too.
    pub succeeded: Option<bool>,
}

impl Status {
    fn add_line(&mut self, text: String) {
        if !self.is_ready
            && let Some(versions) = text.strip_prefix("dormouse guard: ")
        {
            self.collations = Some(versions.to_owned());
        }
        self.is_ready |= text.ends_with("database system is ready to accept connections");
        self.lines.drain(..self.lines.len().saturating_sub(KEPT_LINES - 1));
        self.lines.push_back(text);
    }
}

impl Program {
    pub fn new(program: &Path, folder: &Arc<Folder>) -> Self {
        let mut command = Command::new(program);
        // It gets none of our secrets. A group of its own keeps the terminal's Ctrl-C from it.
        command.env_clear().env("TZ", "UTC").current_dir("/").process_group(0);
        command.envs(std::env::var_os("LD_LIBRARY_PATH").map(|path| ("LD_LIBRARY_PATH", path)));
        command.env("PGDATA", folder.path()).env("PGHOST", folder.path());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        if let Some(user) = folder.os_user {
            command.uid(user.uid).gid(user.gid);
        }
        inherit_file(&mut command, folder.handle().as_raw_fd());
        die_with_parent(&mut command);
        Self { command, folder: folder.clone(), files: Vec::new() }
    }

    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn preload(mut self, library: &'static Library) -> Result<Self> {
        let file = library.file().map_err(|cause| {
            Error::new(
                ErrorCode::Unavailable,
                format!("cannot make a file in memory for PostgreSQL: {cause}"),
            )
        })?;
        inherit_file(&mut self.command, file.as_raw_fd());
        Ok(self.env("LD_PRELOAD", &format!("/proc/self/fd/{}", file.as_raw_fd())))
    }

    /// Lets it inherit `file`, whose number is in the variable `name`.
    pub fn file(mut self, name: &str, file: File) -> Self {
        inherit_file(&mut self.command, file.as_raw_fd());
        self.command.env(name, file.as_raw_fd().to_string());
        self.files.push(file);
        self
    }

    pub fn with_input(mut self) -> Self {
        self.command.stdin(Stdio::piped());
        self
    }

    pub fn with_output(mut self) -> Self {
        self.command.stdout(Stdio::piped());
        self
    }

    pub async fn spawn(self) -> Result<Process> {
        let program = Path::new(self.command.get_program()).to_owned();
        let runtime = tokio::runtime::Handle::current();
        let (reply, spawned) = oneshot::channel();
        let name = program.file_name().unwrap_or_default().display().to_string();
        let _ = PARENT.send(Box::new(move || {
            let Self { mut command, folder, files: _files } = self;
            let _entered = runtime.enter();
            let process = command.spawn().and_then(|child| Process::watch(name, child, folder));
            // If the caller has left, the process is dropped here, and so ends.
            let _ = reply.send(process);
        }));
        spawned.await.map_err(io::Error::other).flatten().map_err(|cause| {
            let message =
                format!("cannot run {}: {cause}; check that postgres_user may run it", program.display());
            Error::new(ErrorCode::Unavailable, message)
        })
    }
}

/// Lets the child inherit `file`, which must stay open until it has been spawned.
#[expect(unsafe_code, reason = "this call must come between the fork and the exec")]
fn inherit_file(command: &mut Command, file: RawFd) {
    // SAFETY: a `Program` keeps its folder and its files open, and a library's file is never closed.
    let inherit = move || Ok(fcntl_setfd(unsafe { BorrowedFd::borrow_raw(file) }, FdFlags::empty())?);
    // SAFETY: it makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(inherit) };
}

#[expect(unsafe_code, reason = "these calls must come between the fork and the exec")]
fn die_with_parent(command: &mut Command) {
    let us = getpid();
    let prepare = move || {
        // This runs after the change of user, which would clear it. A SIGKILL would leave busy backends running.
        set_parent_process_death_signal(Some(Signal::QUIT))?;
        // A shell's background job ignores that signal, and its children would inherit that.
        // SAFETY: it installs no handler, and only restores the default.
        unsafe { nix::libc::signal(nix::libc::SIGQUIT, nix::libc::SIG_DFL) };
        if getppid() == Some(us) { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    };
    // SAFETY: it makes only system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(prepare) };
}

impl Process {
    fn watch(name: String, mut child: Child, folder: Arc<Folder>) -> io::Result<Self> {
        let stderr = OwnedFd::from(child.stderr.take().expect("it is piped"));
        let stdin = child.stdin.take().map(OwnedFd::from);
        let stdout = child.stdout.take().map(OwnedFd::from);
        let (report, status) = watch::channel(Status::default());
        let child = Arc::new(Mutex::new(Some(child)));
        let mut process = Self { name, child: child.clone(), stdin: None, stdout: None, status };
        let mut stderr =
            BufReader::with_capacity(MAX_LINE_BYTES as usize, pipe::Receiver::from_owned_fd(stderr)?);
        tokio::spawn(async move {
            let mut line = Vec::new();
            // The process's children have the pipe too, so this loop ends with the last of them.
            while (&mut stderr)
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut line)
                .await
                .is_ok_and(|read| read > 0)
            {
                let text = String::from_utf8_lossy(&std::mem::take(&mut line)).trim().to_owned();
                tracing::debug!(folder = folder.name(), "{text}");
                report.send_modify(|status| status.add_line(text));
            }
            let mut child = child.lock().take().expect("only this task takes it");
            let exit = tokio::task::spawn_blocking(move || child.wait()).await;
            drop(folder);
            let succeeded = matches!(exit, Ok(Ok(exit)) if exit.success());
            report.send_modify(|status| status.succeeded = Some(succeeded));
        });
        process.stdin = stdin.map(pipe::Sender::from_owned_fd).transpose()?;
        process.stdout = stdout.map(pipe::Receiver::from_owned_fd).transpose()?;
        Ok(process)
    }

    /// The CPU time of the process, of its children that have ended, and of these running `children`.
    pub async fn cpu_time(&self, children: Vec<u32>) -> Option<std::time::Duration> {
        let own = self.child.lock().as_ref()?.id();
        let ticks = |pid: u32| {
            let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(4);
            times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()
        };
        let all = tokio::task::spawn_blocking(move || {
            Some(ticks(own)? + children.into_iter().filter_map(ticks).sum::<u64>())
        });
        Some(std::time::Duration::from_millis(
            all.await.ok()?? * 1000 / rustix::param::clock_ticks_per_second(),
        ))
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(child) = &*self.child.lock() {
            // This fails only for one that has ended.
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }

    /// Signals one of its children, unless that has ended and its id is another's.
    pub fn signal_child(&self, id: u32, signal: Signal) {
        let Some(own) = self.child.lock().as_ref().map(Child::id) else { return };
        let proc_status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
        let is_our_child = proc_status.contains(&format!("\nPPid:\t{own}\n"));
        if is_our_child && let Some(child) = Pid::from_raw(id.cast_signed()) {
            let _ = kill_process(child, signal);
        }
    }

    /// Waits for its end, which must be a success.
    pub async fn finish(&self) -> Result<()> {
        let succeeded = self
            .status
            .clone()
            .wait_for(|status| status.succeeded.is_some())
            .await
            .map(|status| status.succeeded)
            .ok();
        if succeeded == Some(Some(true)) { Ok(()) } else { Err(self.failure("failed")) }
    }

    /// An error that quotes the last lines that the process wrote.
    pub fn failure(&self, what: &str) -> Error {
        let said = Vec::from_iter(self.status.borrow().lines.iter().cloned()).join(" | ");
        Error::new(ErrorCode::Crashed, format!("{} {what}; it said: {said}", self.name))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::QUIT);
    }
}
