//! The command that starts a worker.

use std::ffi::OsString;
use std::fmt;
use std::process::Command;

/// How to start a worker: a program that calls `ControllerBuilder::run_worker`.
///
/// It inherits the controller's environment, working folder and stderr, and its stdin is taken.
#[derive(Clone)]
#[must_use]
pub struct WorkerCommand {
    program: OsString,
    args: Vec<OsString>,
    /// None removes the variable.
    variables: Vec<(OsString, Option<OsString>)>,
}

impl WorkerCommand {
    /// Runs `program`. It is looked up at each start, so a new build takes effect as branches wake.
    pub fn new(program: impl Into<OsString>) -> Self {
        Self { program: program.into(), args: Vec::new(), variables: Vec::new() }
    }

    /// Adds an argument. Every user of the host can read it.
    pub fn arg(mut self, arg: impl Into<OsString>) -> Self {
        self.args.push(arg.into());
        self
    }

    /// Sets a variable.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), Some(value.into())));
        self
    }

    /// Keeps a variable from the worker.
    pub fn env_remove(mut self, name: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), None));
        self
    }

    pub(super) fn program(&self) -> String {
        self.program.to_string_lossy().into_owned()
    }

    pub(super) fn to_std(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.args);
        for (name, value) in &self.variables {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command
    }
}

/// The variables are left out, since they may be secrets.
impl fmt::Debug for WorkerCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerCommand")
            .field("program", &self.program)
            .field("args", &self.args)
            .finish_non_exhaustive()
    }
}
