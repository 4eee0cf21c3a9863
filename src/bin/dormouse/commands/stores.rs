//! `dormouse check`, `backup` and `restore`, which work on stores and need no server.

use dormouse::{BackupProgress, DatabaseName, Error, ErrorCode, Result};
use serde_json::json;

use crate::args::{Backup, Restore};
use crate::output::progress::Progress;
use crate::output::{self, count, one_line, size, some_of};
use crate::{Failure, cures};

pub async fn check(db: Option<DatabaseName>, store: &str, json: bool) -> Result<(), Failure> {
    let progress = Progress::default();
    let show =
        |done, total| progress.set(format!("Checked {done} of {}", count(total, "database", "databases")));
    let checking = dormouse::check_store(store, db.as_ref().map(DatabaseName::as_str), show);
    let report = progress.during(checking).await.map_err(|error| Failure::of_store(error.context(store)))?;
    let (name, databases) = match db {
        Some(db) => (db.to_string(), String::new()),
        None => (store.to_owned(), count(report.databases, "database", "databases") + ", "),
    };
    if json {
        output::json(&report)?;
    } else if report.problems.is_empty() {
        let branches = count(report.branches, "branch", "branches");
        output::print(format_args!(
            "{name} is sound: {databases}{branches}, {} verified",
            size(report.bytes)
        ))?;
    } else {
        print_problems(&report.problems)?;
    }
    match report.problems.len() {
        0 => Ok(()),
        problems => Err(Error::new(
            ErrorCode::Corrupt,
            format!("{name} has {}", count(problems, "problem", "problems")),
        )
        .into()),
    }
}

pub async fn back_up(command: Backup, json: bool) -> Result<(), Failure> {
    let backup = dormouse::Backup::new(&command.store.store, &command.to).map_err(Failure::of_store)?;
    let backup =
        backup.prefix(command.prefix.unwrap_or_default()).prune(command.prune).overwrite(command.overwrite);
    let progress = Progress::default();
    let show = |BackupProgress { done, total, bytes, .. }| {
        progress.set(format!(
            "Backed up {done} of {}, and copied {}",
            count(total, "database", "databases"),
            size(bytes)
        ));
    };
    let report = progress.during(backup.run(show)).await?;
    if json {
        output::json(&report)?;
    } else {
        print_problems(&report.problems)?;
        let databases = count(report.databases, "database", "databases");
        let branches = count(report.branches, "branch", "branches");
        output::print(format_args!(
            "Backed up {databases} and {branches}, and copied {}",
            size(report.copied_bytes)
        ))?;
        for (names, what) in [
            (&report.left, "Gone from the store, and still in the copy until you add --prune"),
            (&report.set_aside, "Made anew in the store; the copy keeps the earlier one as deleted"),
            (&report.pruned, "Removed from the copy"),
        ] {
            if !names.is_empty() {
                output::print(format_args!("{what}: {}", some_of(names)))?;
            }
        }
    }
    match report.problems.len() {
        0 => Ok(()),
        problems => {
            let message = format!(
                "{} not backed up; the copy has them as before",
                count(problems, "branch was", "branches were")
            );
            Err(Error::new(ErrorCode::Unavailable, message).into())
        }
    }
}

pub async fn restore(command: Restore, json: bool) -> Result<(), Failure> {
    let restore = dormouse::Restore::new(&command.from, &command.store.store).map_err(Failure::of_store)?;
    let name = command.renamed.as_deref().unwrap_or(command.db.as_str());
    let progress = Progress::default();
    let show = |bytes| progress.set(format!("Restoring {name}: {}", size(bytes)));
    let branches =
        progress.during(restore.run(command.db.as_str(), command.renamed.as_deref(), show)).await?;
    if json {
        return Ok(output::json(&json!({"name": name.to_ascii_lowercase(), "branches": branches}))?);
    }
    Ok(output::print(format_args!(
        "Restored {name}, with {} and no tokens",
        count(branches.len(), "branch", "branches")
    ))?)
}

fn print_problems(problems: &[String]) -> Result<()> {
    problems.iter().try_for_each(|problem| output::print(one_line(&cures::with_flags(problem))))
}
