//! `dormouse check`, which reads the store itself.

use std::sync::Arc;

use dormouse::{DatabaseName, Error, ErrorCode, Result};
use dormouse_store::{Backend, FolderStore, StoreExt};

use crate::{Failure, output};

pub async fn run(db: &DatabaseName, store: &str, json: bool) -> Result<(), Failure> {
    let backend = open(store).map_err(Failure::of_store)?;
    let checked = async {
        let store = dormouse_store::Config::default().open_unchecked(backend).await?;
        store.check_layout().await?;
        store.maintenance().check(db).await
    };
    let report = checked.await.map_err(|error| Error::from(error).context(store))?;
    if json {
        output::json(&report)?;
    } else if report.problems.is_empty() {
        let branches = output::count(report.branches, "branch", "branches");
        output::print(format_args!("{db} is sound: {branches}, {} verified", output::size(report.bytes)))?;
    } else {
        for problem in &report.problems {
            output::print(output::one_line(problem))?;
        }
    }
    if report.problems.is_empty() {
        return Ok(());
    }
    let problems = output::count(report.problems.len(), "problem", "problems");
    Err(Error::new(ErrorCode::Corrupt, format!("{db} has {problems}")).into())
}

/// [`Backend::from_url`] would create a folder that is absent.
fn open(store: &str) -> Result<Backend> {
    let Some(folder) = dormouse_store::folder_of(store)? else { return Ok(Backend::from_url(store)?) };
    let opened = FolderStore::open_to_read(&folder).map_err(|cause| {
        let problem = format!("cannot read the folder {}: {cause}", folder.display());
        match cause.kind() {
            std::io::ErrorKind::InvalidData => Error::invalid(problem),
            _ => Error::new(ErrorCode::NotFound, format!("{problem}; give the server's store with --store")),
        }
    })?;
    Ok(Arc::new(opened).into())
}
