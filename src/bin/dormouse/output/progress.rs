//! The progress of a long command, shown on stderr.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{note, one_line};

/// How often progress is shown on a terminal, and in a log.
const TERMINAL_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// A line that says how far a command has got. Clones share it.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<String>>);

impl Progress {
    pub fn set(&self, line: String) {
        *self.0.lock() = line;
    }

    /// Shows the line now and then, while `work` runs.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let is_terminal = io::stderr().is_terminal();
        let report = async {
            let mut shown = String::new();
            loop {
                tokio::time::sleep(if is_terminal { TERMINAL_INTERVAL } else { LOG_INTERVAL }).await;
                let line = one_line(&self.0.lock());
                if is_terminal {
                    draw(&line);
                } else if line != shown {
                    note(&line);
                }
                shown = line;
            }
        };
        let result = tokio::select! {
            result = work => result,
            never = report => never,
        };
        Self::clear();
        result
    }

    /// Makes room for other output, until the line is next shown.
    pub fn clear() {
        if io::stderr().is_terminal() {
            draw("");
        }
    }
}

fn draw(line: &str) {
    let _ = write!(io::stderr(), "\r\x1b[K{line}");
}
