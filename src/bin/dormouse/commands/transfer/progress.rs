//! The progress of an import or an export.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dormouse::Result;
use dormouse::engine::ByteStream;
use futures::{StreamExt, TryStreamExt};

use crate::output::{self, one_line, size};

/// How often progress is shown on a terminal, and in a log.
const TERMINAL_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// How many bytes have moved, shown on stderr.
pub struct Progress {
    label: String,
    total: Option<u64>,
    done: Arc<AtomicU64>,
}

impl Progress {
    pub fn new(label: String, total: Option<u64>) -> Self {
        Self { label: one_line(&label), total, done: Arc::default() }
    }

    pub fn count(&self, bytes: ByteStream) -> ByteStream {
        let done = self.done.clone();
        bytes.inspect_ok(move |chunk| _ = done.fetch_add(chunk.len() as u64, Ordering::Relaxed)).boxed()
    }

    fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    fn line(&self) -> String {
        let label = &self.label;
        let done = self.done();
        match self.total.filter(|total| *total > 0) {
            Some(total) => format!("{label}: {} of {} ({}%)", size(done), size(total), done * 100 / total),
            None => format!("{label}: {}", size(done)),
        }
    }

    pub async fn during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let is_terminal = io::stderr().is_terminal();
        let redraw = |line: &str| _ = write!(io::stderr(), "\r\x1b[K{line}");
        let report = async {
            let mut shown = String::new();
            loop {
                tokio::time::sleep(if is_terminal { TERMINAL_INTERVAL } else { LOG_INTERVAL }).await;
                let waiting = if self.total == Some(self.done()) { ", checking and storing" } else { "" };
                let line = self.line() + waiting;
                if is_terminal {
                    redraw(&line);
                } else if line != shown {
                    output::note(&line);
                }
                shown = line;
            }
        };
        let result = tokio::select! {
            result = work => result,
            never = report => never,
        };
        if is_terminal {
            redraw("");
        }
        if result.is_ok() {
            output::note(self.line());
        }
        result
    }
}
