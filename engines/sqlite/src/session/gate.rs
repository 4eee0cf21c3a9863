//! The reply gate: nothing that a commit could show leaves before the commit is durable.

use dormouse_wire::sql::Outcome;
use dormouse_wire::{Error, ErrorCode, Lsn, Result};
use dormouse_writer::Blocks;

use crate::error::after_commits;
use crate::vfs::DatabaseFile;

/// The commits that a result depends on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Exposure {
    /// The newest that it may show.
    pub seen: Lsn,
    /// The first and the last that it made.
    pub committed: Option<(Lsn, Lsn)>,
}

impl Exposure {
    /// Of what has run on `file` since the last call.
    pub fn take(file: &mut DatabaseFile) -> Self {
        Self { seen: file.seen, committed: file.committed.take() }
    }

    pub fn add(&mut self, later: Self) {
        self.seen = self.seen.max(later.seen);
        self.committed = match (self.committed, later.committed) {
            (Some((first, _)), Some((_, last))) => Some((first, last)),
            (earlier, later) => earlier.or(later),
        };
    }

    /// Waits until the result may be told. The error is retryable only if it committed nothing.
    pub async fn wait(self, blocks: &Blocks) -> Result<()> {
        let Some((first, last)) = self.committed else { return blocks.confirm(self.seen).await };
        let Err(error) = blocks.durable(last).await.and(blocks.confirm(self.seen).await) else {
            return Ok(());
        };
        match blocks.durable(first).await {
            Err(cause) if cause.code() != ErrorCode::OutcomeUnknown => Err(error),
            _ => Err(after_commits(error)),
        }
    }
}

/// The results of a request, which may not be told yet.
#[derive(Default)]
pub(super) struct Answers {
    pub results: Vec<Result<Outcome>>,
    /// By operation and, in a batch, by step.
    pub exposures: Vec<(usize, Option<usize>, Exposure)>,
}

impl Answers {
    /// Waits until all is durable, and says whether it is. What is not becomes an error.
    pub async fn settle(&mut self, blocks: &Blocks) -> bool {
        let newest = self.exposures.iter().map(|(.., exposure)| exposure.seen).max().unwrap_or_default();
        if blocks.confirm(newest).await.is_ok() {
            return true;
        }
        let mut failures = Vec::new();
        for (operation, step, exposure) in &self.exposures {
            if let Err(error) = exposure.wait(blocks).await {
                failures.push((*operation, *step, error));
            }
        }
        // Clients report a batch's first error. It must not say "try again" if a later commit may stand.
        let is_unknown = |error: &&Error| error.code() == ErrorCode::OutcomeUnknown;
        let mut unknown: Option<Error> = None;
        for (operation, step, error) in failures.into_iter().rev() {
            unknown = Some(&error).filter(is_unknown).cloned().or(unknown);
            let error = unknown.clone().unwrap_or(error);
            match (&mut self.results[operation], step) {
                (Ok(Outcome::Batch(steps)), Some(step)) => steps[step] = Some(Err(error)),
                (result, _) => *result = Err(error),
            }
        }
        false
    }
}
