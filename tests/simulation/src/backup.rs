//! Backups. The copy is a second store, in a folder of the same bucket, so that it meets the same faults.

use std::sync::Arc;

use dormouse::{At, Error, ErrorCode, Result};
use dormouse_store::{BackupOptions, Store, StoreExt, back_up};
use object_store::prefix::PrefixStore;

use crate::oracle::BLOCKS;
use crate::store_client::StoreClient;
use crate::world::Sim;

/// What the copy's keys start with.
pub(crate) const FOLDER: &str = "backup/";

async fn open_copy(sim: &Sim) -> Store {
    sim.open_store_on(Arc::new(PrefixStore::new(StoreClient(sim.clone()), FOLDER))).await
}

pub(crate) async fn run(sim: &Sim, prune: bool) -> Result<()> {
    let mut options = BackupOptions::default();
    options.prune = prune;
    let report = back_up(&sim.open_store().await, &open_copy(sim).await, &options, &|_| {}).await?;
    match report.problems.iter().find(|problem| !problem.contains("kept changing")) {
        Some(problem) => Err(Error::new(ErrorCode::Corrupt, problem)),
        None if report.problems.is_empty() => Ok(()),
        None => Err(Error::new(ErrorCode::Unavailable, &report.problems[0])),
    }
}

/// The copy is whole, and each of its branches has the state that its record claims.
pub(crate) async fn read(sim: &Sim) -> Result<()> {
    let copy = open_copy(sim).await;
    if let Some(problem) = copy.maintenance().check_all(&|_, _| {}).await?.problems.first() {
        return Err(Error::new(ErrorCode::Corrupt, problem));
    }
    let targets = sim.world().oracle.backed_up_branches();
    for target in targets {
        let snapshot = copy.catalog().read(copy.find(&target).await?, At::Head).await?;
        let mut blocks = Vec::new();
        for key in 0..BLOCKS as u64 {
            blocks.push(snapshot.read(key).await?.unwrap_or_default());
        }
        sim.world().backup_shown(&target, &blocks);
    }
    Ok(())
}
