//! Migrating many databases.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, stream};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::apply::{Outcome, Plan};
use super::folder::{Migrations, Step};
use super::script::Script;
use crate::fleet::tenant::{Tenant, concurrency};
use crate::{BranchRef, Client, Error, Lsn, Result};

/// How [`Client::migrate`] runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MigrateOptions {
    /// Only the files up to this one, by its name or its number.
    pub through: Option<String>,
    /// Run no file, and record each as applied, as it is now.
    pub baseline: bool,
    /// Change no tenant, and migrate a scratch branch of each instead.
    pub dry_run: bool,
    /// Only the first so many of the tenants that may be behind.
    pub limit: Option<usize>,
    /// Begin no more tenants once this many have failed. The default is 10.
    pub max_failures: usize,
    /// How many tenants it works on at once. The default is 128, or 4 if any is PostgreSQL's. It starts with one, and takes
    /// one more for each that succeeds.
    pub concurrency: Option<usize>,
    /// Once this is cancelled it begins no more tenants, and finishes those under way.
    pub stop: CancellationToken,
}

impl Default for MigrateOptions {
    fn default() -> Self {
        Self {
            through: None,
            baseline: false,
            dry_run: false,
            limit: None,
            max_failures: 10,
            concurrency: None,
            stop: CancellationToken::new(),
        }
    }
}

/// What a migration has done. Each tenant is in one of its four groups.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct MigrationReport {
    /// How many tenants it has brought up to date.
    pub migrated: usize,
    /// How many were so already.
    pub up_to_date: usize,
    /// How many it has not got to.
    pub remaining: usize,
    /// Those that failed.
    pub failures: Vec<Failure>,
}

/// A tenant that could not be brought up to date. The file that failed has left no trace in it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The tenant.
    pub target: BranchRef,
    /// The file, within its folder, unless none was reached.
    pub file: Option<String>,
    /// The line where the statement that failed starts, unless it failed at its commit.
    pub line: Option<usize>,
    /// What went wrong.
    pub error: Error,
    /// How many files before it this run has applied. Those stay.
    pub applied: usize,
    /// Its head before this run. A reset to that undoes those files, and all that was written since.
    pub reset_to: Option<Lsn>,
}

impl Client {
    /// Applies to each tenant the files that it lacks, each in one transaction with its record. No file is applied twice,
    /// whatever is cut short or runs at the same time, nor one that Drizzle, Prisma or sqlx has applied.
    ///
    /// It fails, before it has changed anything, if a file cannot run in a transaction or has been edited since an earlier run.
    /// `on_progress` hears after each tenant.
    pub async fn migrate(
        &self,
        migrations: &Migrations,
        tenants: Vec<Tenant>,
        options: &MigrateOptions,
        mut on_progress: impl FnMut(&MigrationReport),
    ) -> Result<MigrationReport> {
        let count = options
            .through
            .as_deref()
            .map_or(Ok(migrations.files.len()), |name| migrations.count_through(name))?;
        let total = tenants.len();
        let mut behind = tenants;
        behind.retain(|tenant| !matches!(migrations.step_of(tenant), Step::At(reached) if reached >= count));
        let known_up_to_date = total - behind.len();
        let mut report =
            MigrationReport { up_to_date: known_up_to_date, remaining: behind.len(), ..Default::default() };
        let mut scripts = BTreeMap::new();
        for dialect in BTreeSet::from_iter(behind.iter().filter_map(|tenant| tenant.dialect.clone().ok())) {
            let of_files = migrations.files[..count].iter().map(|file| Script::of(file, dialect));
            scripts.insert(dialect, join_all(Vec::from_iter(of_files)).await);
        }
        let plan = Plan { migrations, count, scripts, is_baseline: options.baseline };
        let most = concurrency(&behind, options.concurrency);
        if !options.baseline {
            self.check_files(&plan, &behind, most).await?;
        }

        let mut waiting = behind.into_iter().take(options.limit.unwrap_or(usize::MAX));
        let mut running = FuturesUnordered::new();
        let mut window = 1;
        loop {
            let may_begin =
                report.failures.len() < options.max_failures.max(1) && !options.stop.is_cancelled();
            while may_begin && running.len() < window.min(most) {
                let Some(tenant) = waiting.next() else { break };
                running.push(Box::pin(self.migrate_tenant(&plan, tenant, options.dry_run)));
            }
            let Some(outcome) = running.next().await else { break };
            report.remaining -= 1;
            match outcome {
                Outcome { failure: Some(failure), .. } => report.failures.push(failure),
                Outcome { applied: 0, .. } => report.up_to_date += 1,
                Outcome { .. } => report.migrated += 1,
            }
            window = 1 + report.migrated + report.up_to_date - known_up_to_date;
            on_progress(&report);
        }
        report.failures.sort_by(|a, b| a.target.cmp(&b.target));
        Ok(report)
    }

    /// Refuses a file that has been edited, and one that a tenant needs and that cannot run in a transaction.
    ///
    /// A mark shows that a tenant has had a file. For one with no good mark, only its history does, so that is read if
    /// there is a doubt.
    async fn check_files(&self, plan: &Plan<'_>, tenants: &[Tenant], at_once: usize) -> Result<()> {
        let mut seen_digests = BTreeSet::new();
        let mut doubtful = Vec::new();
        for tenant in tenants {
            let Ok(dialect) = &tenant.dialect else { continue };
            let step = plan.migrations.step_of(tenant);
            let reached = if let Step::At(reached) = step { reached } else { 0 };
            let has_refused_file = plan.scripts[dialect][reached..].iter().any(Result::is_err);
            let digest = tenant.migrated.as_ref().map(|mark| &mark.digest);
            if has_refused_file || (matches!(step, Step::Differs(_)) && seen_digests.insert(digest)) {
                doubtful.push(tenant.target.clone());
            }
        }
        let look = |target: BranchRef| async move { plan.find_refusal(self, &target).await };
        let mut looks = stream::iter(doubtful).map(look).buffered(at_once);
        while let Some(found) = looks.next().await {
            // One that cannot be looked at fails by itself.
            if let Ok(Some(refusal)) = found {
                return Err(refusal);
            }
        }
        Ok(())
    }

    async fn migrate_tenant(&self, plan: &Plan<'_>, tenant: Tenant, is_dry_run: bool) -> Outcome {
        let Tenant { target, dialect, .. } = tenant;
        let outcome = match (dialect, is_dry_run) {
            (Err(error), _) => Err(error),
            (Ok(_), false) => return plan.apply(self, &target).await,
            (Ok(_), true) => {
                self.with_scratch(&target, false, |scratch| async move { plan.apply(self, &scratch).await })
                    .await
            }
        };
        let mut outcome = outcome.unwrap_or_else(|error| {
            Outcome::failed(Failure {
                target: target.clone(),
                file: None,
                line: None,
                error,
                applied: 0,
                reset_to: None,
            })
        });
        outcome.failure =
            outcome.failure.map(|failure| Failure { target, applied: 0, reset_to: None, ..failure });
        outcome
    }
}
