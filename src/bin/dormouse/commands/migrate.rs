//! `dormouse migrate` and `dormouse diff`.

use std::collections::BTreeMap;

use dormouse::fleet::{Difference, MigrateOptions, MigrationReport, Migrations, Step, Tenant};
use dormouse::{BranchRef, Error, ErrorCode, Result};
use futures::future::try_join_all;
use serde_json::json;

use super::{Context, selected, short_name};
use crate::args::Migrate;
use crate::output::progress::Progress;
use crate::output::{self, count, one_line, some_of, table};
use crate::signals::Signals;
use crate::{Failure, cures};

pub(super) async fn run(context: &Context<'_>, command: Migrate) -> Result<(), Failure> {
    let client = context.client;
    let migrations = Migrations::read(&command.folder)?;
    let tenants = match &command.targets[..] {
        [] => selected(client, &command.select).await?,
        targets => {
            try_join_all(targets.iter().map(|it| client.tenant(it.db.as_str(), it.branch.as_str()))).await?
        }
    };
    if tenants.is_empty() && (command.select.prefix.is_some() || !command.select.label.is_empty()) {
        return Err(
            Error::new(ErrorCode::NotFound, "nothing was migrated; check --prefix and --label").into()
        );
    }
    if command.status {
        return Ok(show_status(context, &migrations, &tenants)?);
    }
    let mut options = MigrateOptions::default();
    options.through = command.through;
    options.baseline = command.baseline;
    options.dry_run = command.dry_run;
    options.limit = command.limit.map(Into::into);
    options.max_failures = command.max_failures.into();
    options.concurrency = command.concurrency.map(Into::into);

    let mut signals = Signals::new()?;
    let interrupts = async {
        signals.next().await;
        Progress::clear();
        output::note("Finishing the databases that are under way. Interrupt again to leave at once.");
        options.stop.cancel();
        signals.next().await;
    };
    let progress = Progress::default();
    let migrating =
        client.migrate(&migrations, tenants, &options, |report| progress.set(summary(report, &options)));
    let report = tokio::select! {
        report = progress.during(migrating) => report?,
        () = interrupts => return Err(Error::new(ErrorCode::Stopped, "interrupted; run it again to go on").into()),
    };
    let lines = report.failures.iter().map(describe).chain([summary(&report, &options)]);
    context.show(&report, Vec::from_iter(lines).join("\n"))?;
    let stopped = |why: String| Err(Error::new(ErrorCode::Stopped, why).into());
    match report.failures.len() {
        0 if options.stop.is_cancelled() && report.remaining > 0 => {
            stopped("interrupted; run it again to go on".into())
        }
        0 => Ok(()),
        failed if failed >= options.max_failures && report.remaining > 0 => stopped(format!(
            "it stopped after {}; mend them, or raise --max-failures",
            count(failed, "failure", "failures")
        )),
        failed => {
            stopped(format!("{} failed; mend that, and run it again", count(failed, "database", "databases")))
        }
    }
}

fn summary(report: &MigrationReport, options: &MigrateOptions) -> String {
    let verb = match (options.dry_run, options.baseline) {
        (true, _) => "Would migrate",
        (_, true) => "Marked",
        _ => "Migrated",
    };
    let others = [
        (report.up_to_date, "up to date"),
        (report.failures.len(), "failed"),
        (report.remaining, "not yet tried"),
    ];
    let others =
        others.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!(", {count} {what}"));
    format!("{verb} {}{}", count(report.migrated, "database", "databases"), String::from_iter(others))
}

fn describe(failure: &dormouse::fleet::Failure) -> String {
    let name = short_name(&failure.target);
    let message = cures::with_flags(failure.error.message());
    let file = failure.file.as_ref().filter(|file| !message.starts_with(*file));
    let line = failure.line.map(|line| format!(", line {line}")).unwrap_or_default();
    let place = file.map(|file| format!("{file}{line}: ")).unwrap_or_default();
    let undo = failure.reset_to.filter(|_| failure.file.is_some()).map(|lsn| match failure.applied {
        0 => format!("\n  Nothing was applied. Before this run it was at LSN {lsn}"),
        applied => format!(
            "\n  To undo the {} before it, and all writes since: dormouse branch reset {name} --at {lsn}",
            count(applied, "file", "files")
        ),
    });
    one_line(&format!("{name}: {place}{message}")) + &undo.unwrap_or_default()
}

fn show_status(context: &Context<'_>, migrations: &Migrations, tenants: &[Tenant]) -> Result<()> {
    let names = Vec::from_iter(migrations.names());
    let mut steps: BTreeMap<Step, Vec<String>> = BTreeMap::new();
    for tenant in tenants {
        steps.entry(migrations.step_of(tenant)).or_default().push(short_name(tenant.target()));
    }
    let mut rows = Vec::new();
    let mut listed = Vec::new();
    for (step, databases) in &steps {
        let (state, last, pending) = match step {
            Step::At(reached) if *reached == names.len() => ("up to date", names.last().copied(), Some(0)),
            Step::At(reached) => ("behind", names[..*reached].last().copied(), Some(names.len() - reached)),
            Step::Differs(last) => ("differs", Some(last.as_str()), None),
            _ => ("unknown", None, None),
        };
        let shown = pending
            .filter(|pending| *pending > 0)
            .map_or(state.to_owned(), |pending| format!("{pending} behind"));
        rows.push(vec![
            last.unwrap_or("-").to_owned(),
            shown,
            databases.len().to_string(),
            some_of(databases),
        ]);
        listed.push(json!({"step": last, "state": state, "pending": pending, "databases": databases}));
    }
    context
        .show(&json!({"steps": listed}), table::with_headings(&["STEP", "STATE", "COUNT", "DATABASES"], rows))
}

/// As for `diff` itself, a failure exits 2, since 1 means that there is a difference.
pub(super) async fn diff(context: &Context<'_>, a: &BranchRef, b: &BranchRef) -> Result<(), Failure> {
    let differences = context.client.diff(a, b).await.map_err(Failure::WrongCall)?;
    let mut lines = Vec::new();
    for Difference { object, before, after, .. } in &differences {
        for (sign, definition) in [('-', before), ('+', after)] {
            let Some(definition) = definition else { continue };
            let text = if definition.is_empty() { object.clone() } else { format!("{object}: {definition}") };
            lines.extend(text.lines().map(|line| format!("{sign} {}", one_line(line))));
        }
    }
    if context.json || !lines.is_empty() {
        context.show(&json!({"differences": differences}), lines.join("\n")).map_err(Failure::WrongCall)?;
    }
    if differences.is_empty() { Ok(()) } else { Err(Failure::Negative) }
}
