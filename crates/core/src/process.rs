//! Knowing that a lease's holder has died, so that nobody waits for its lease.
//!
//! This reads `/proc`. Where there is none, no holder is ever known dead, and leases run out instead.

use std::fs;
use std::io::ErrorKind;

use serde::{Deserialize, Serialize};

/// One process, told apart from a later one with the same pid.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    /// The boot, the pid namespace and the user. A pid means nothing outside the first two, and
    /// `/proc` may hide other users' processes.
    scope: String,
    pid: u32,
    /// In clock ticks since boot.
    started: u64,
}

impl ProcessId {
    /// This process, if the system can tell.
    pub fn current() -> Option<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
        let pid = std::process::id();
        // A `/proc` from another namespace would show other processes under our numbers.
        if fs::read_link("/proc/self").ok()?.to_str()? != pid.to_string() {
            return None;
        }
        let (_, started) = parse_stat(&fs::read_to_string("/proc/self/stat").ok()?)?;
        Some(Self { scope: format!("{} {} {}", boot.trim(), namespace.display(), user()), pid, started })
    }

    /// Its pid, if that means the same to `observer`.
    pub fn pid_for(&self, observer: &Self) -> Option<u32> {
        (self.scope == observer.scope).then_some(self.pid)
    }

    /// Whether `observer` can prove that this process has ended.
    pub fn has_ended(&self, observer: &Self) -> bool {
        if self.scope != observer.scope {
            return false;
        }
        match fs::read_to_string(format!("/proc/{}/stat", self.pid)) {
            Ok(stat) => parse_stat(&stat).is_some_and(|(exited, started)| exited || started != self.started),
            Err(error) => error.kind() == ErrorKind::NotFound,
        }
    }
}

#[cfg(unix)]
fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

#[cfg(not(unix))]
fn user() -> u32 {
    0
}

/// Whether the process has exited, and when it started.
fn parse_stat(stat: &str) -> Option<(bool, u64)> {
    // The command's name may hold spaces and brackets; the fields after it cannot.
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    let exited = matches!(fields.next()?, "Z" | "X");
    Some((exited, fields.nth(18)?.parse().ok()?))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_that_is_gone_from_this_host_has_ended() {
        let me = ProcessId::current().unwrap();
        assert!(!me.has_ended(&me));

        let reused_pid = ProcessId { started: me.started - 1, ..me.clone() };
        assert!(reused_pid.has_ended(&me));

        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let gone = ProcessId { pid: child.id(), ..me.clone() };
        assert!(gone.has_ended(&me));
        assert!(!ProcessId { scope: "another host".into(), ..gone }.has_ended(&me));
    }
}
