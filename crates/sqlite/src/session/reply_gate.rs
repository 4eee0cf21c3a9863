//! The reply gate: nothing that a commit could show leaves before the commit is durable.

use dormouse_core::sql::Outcome;
use dormouse_core::{Error, ErrorCode, Lsn, Result};
use dormouse_writer::Blocks;

use crate::error::after_commits;
use crate::vfs::DatabaseFile;

/// The commits that a result depends on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CommitDependencies {
    /// The newest commit that the result may show.
    pub seen: Lsn,
    /// The first and the last commit that its statements made.
    pub committed: Option<(Lsn, Lsn)>,
}

impl CommitDependencies {
    /// The dependencies of what has run on `file` since the last call.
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

    /// Waits until the result may be sent. The error is retryable only if nothing was committed.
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

/// The results of a request, which may not be sent yet.
#[derive(Default)]
pub(super) struct PendingResults {
    pub results: Vec<Result<Outcome>>,
    pub dependencies: Vec<ResultDependencies>,
}

/// The commits that one of a request's results depends on.
pub(super) struct ResultDependencies {
    pub operation: usize,
    /// Within a batch.
    pub step: Option<usize>,
    pub commits: CommitDependencies,
}

impl PendingResults {
    /// Waits until all is durable, and says whether it is. What is not becomes an error.
    pub async fn wait_until_durable(&mut self, blocks: &Blocks) -> bool {
        let newest = self.dependencies.iter().map(|result| result.commits.seen).max().unwrap_or_default();
        if blocks.confirm(newest).await.is_ok() {
            return true;
        }
        let mut failures = Vec::new();
        for ResultDependencies { operation, step, commits } in &self.dependencies {
            if let Err(error) = commits.wait(blocks).await {
                failures.push((*operation, *step, error));
            }
        }
        // Clients report a batch's first error. It must not say "try again" if a later commit may stand.
        let mut unknown: Option<Error> = None;
        for (operation, step, error) in failures.into_iter().rev() {
            if error.code() == ErrorCode::OutcomeUnknown {
                unknown = Some(error.clone());
            }
            let error = unknown.clone().unwrap_or(error);
            match (&mut self.results[operation], step) {
                (Ok(Outcome::Batch(steps)), Some(step)) => steps[step] = Some(Err(error)),
                (result, _) => *result = Err(error),
            }
        }
        false
    }
}
