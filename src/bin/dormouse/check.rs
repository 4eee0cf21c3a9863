//! `dormouse check`, which reads the store itself.

use dormouse::{DatabaseName, Error, ErrorCode, Result};
use dormouse_store::{Backend, Options, Store};

use crate::{Failure, output, settings};

pub async fn run(db: &DatabaseName, store: &str, json: bool) -> Result<(), Failure> {
    refuse_absent_folder(store.trim())?;
    let backend = Backend::from_url(store).map_err(|error| Failure::of_store(error.into()))?;
    let checked = async { Store::open_unchecked(backend, Options::default()).await?.check(db).await };
    let report = checked.await.map_err(|error| Error::from(error).context(store))?;
    if json {
        output::json(&report)?;
    } else if report.problems.is_empty() {
        let branches = output::count(report.branches, "branch", "branches");
        output::print(format_args!("{db} is sound: {branches}, {} verified", output::size(report.bytes)))?;
    } else {
        report.problems.iter().try_for_each(|problem| output::print(output::one_line(problem)))?;
    }
    if report.problems.is_empty() {
        return Ok(());
    }
    let problems = output::count(report.problems.len(), "problem", "problems");
    Err(Error::new(ErrorCode::Corrupt, format!("{db} has {problems}")).into())
}

/// Opening a folder would create it.
fn refuse_absent_folder(store: &str) -> Result<()> {
    let folder = match store.split_once("://") {
        None => settings::path(store).ok(),
        Some((scheme, _)) if scheme.eq_ignore_ascii_case("file") => {
            url::Url::parse(store).ok().and_then(|url| url.to_file_path().ok())
        }
        Some(_) => None,
    };
    match folder.filter(|folder| !folder.is_dir()) {
        Some(folder) => {
            let message =
                format!("there is no folder {}; give the server's store with --store", folder.display());
            Err(Error::new(ErrorCode::NotFound, message))
        }
        None => Ok(()),
    }
}
