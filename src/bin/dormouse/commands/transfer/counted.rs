//! The progress of an import or an export.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dormouse::Result;
use dormouse::engine::ByteStream;
use futures::{StreamExt, TryStreamExt};

use crate::output::progress::Progress;
use crate::output::{self, one_line, size};

/// How many bytes have moved.
#[derive(Clone)]
pub struct Counted {
    label: String,
    total: Option<u64>,
    done: Arc<AtomicU64>,
    progress: Progress,
}

impl Counted {
    pub fn new(label: String, total: Option<u64>) -> Self {
        let this =
            Self { label: one_line(&label), total, done: Arc::default(), progress: Progress::default() };
        this.add(0);
        this
    }

    pub fn count(&self, bytes: ByteStream) -> ByteStream {
        let this = self.clone();
        bytes.inspect_ok(move |chunk| this.add(chunk.len() as u64)).boxed()
    }

    fn add(&self, bytes: u64) {
        let done = self.done.fetch_add(bytes, Ordering::Relaxed) + bytes;
        let waiting = if self.total == Some(done) { ", checking and storing" } else { "" };
        self.progress.set(self.line() + waiting);
    }

    fn line(&self) -> String {
        let label = &self.label;
        let done = self.done.load(Ordering::Relaxed);
        match self.total.filter(|total| *total > 0) {
            Some(total) => format!("{label}: {} of {} ({}%)", size(done), size(total), done * 100 / total),
            None => format!("{label}: {}", size(done)),
        }
    }

    pub async fn during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.progress.during(work).await.inspect(|_| output::note(self.line()))
    }
}
