//! A backup of a whole store.

use std::collections::BTreeSet;
use std::task::{Context, Poll};
use std::time::Duration;

use dormouse_core::{DatabaseName, Error as Refusal, ErrorCode, boxed, format_duration};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::Serialize;

use super::copier::Transfer;
use super::database::{DatabaseBackup, replace_with};
use crate::cluster::{Election, Leadership};
use crate::io::paths;
use crate::store::{Store, StoreExt};
use crate::{Error, Result};

const DATABASES_AT_ONCE: usize = 32;
/// How long a backup that was killed keeps the next one out, if that runs on another host.
const LOCK_TTL: Duration = Duration::from_secs(30);
const PROGRESS_EVERY: Duration = Duration::from_millis(200);

/// What a backup takes, and what it may remove from the copy.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// Only the databases whose names start with this.
    pub prefix: String,
    /// Remove from the copy what the source no longer has.
    pub prune: bool,
    /// Discard what was written to the copy while it was served.
    pub overwrite: bool,
}

/// How far a backup has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BackupProgress {
    /// How many databases it has finished with.
    pub done: usize,
    /// How many there are.
    pub total: usize,
    /// How many bytes it has copied.
    pub bytes: u64,
}

/// What a backup did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BackupReport {
    /// How many databases are up to date in the copy.
    pub databases: usize,
    /// How many branches those have.
    pub branches: usize,
    /// How many objects of data it copied.
    pub copied_objects: u64,
    /// Their size.
    pub copied_bytes: u64,
    /// The databases and branches that the source no longer has, and the copy still does.
    pub left: Vec<String>,
    /// Those whose names the source has given to others. The copy keeps them as deleted, with no expiry.
    pub set_aside: Vec<String>,
    /// Those that it removed from the copy, as it was asked to.
    pub pruned: Vec<String>,
    /// A line for each database or branch that it could not copy. The copy has those as they were.
    pub problems: Vec<String>,
}

impl BackupReport {
    fn add(&mut self, more: Self) {
        self.databases += more.databases;
        self.branches += more.branches;
        self.left.extend(more.left);
        self.set_aside.extend(more.set_aside);
        self.pruned.extend(more.pruned);
        self.problems.extend(more.problems);
    }
}

/// Brings the copy `to` up to date with `from`. Both may be [unchecked](crate::Config::open_unchecked).
///
/// Each branch in the copy then has every commit that was acknowledged before the call. If this fails, or the future is
/// dropped, each is either as it was or up to date.
#[boxed]
pub async fn back_up<'a>(
    from: &'a Store,
    to: &'a Store,
    options: &'a BackupOptions,
    on_progress: &'a (dyn Fn(BackupProgress) + Sync),
) -> Result<BackupReport> {
    tokio::try_join!(from.check_layout(), to.check_layout())?;
    let source = from.cluster().installation().await?.ok_or_else(Error::not_a_store)?;
    to.cluster().become_copy_of(&source).await?;
    // The reconciler's lease shows a server, and keeps other backups and any later server's sweeps out.
    let mut lock = match to.cluster().lock(LOCK_TTL).await? {
        Election::Won(lock) => lock,
        Election::Lost(free_in) => {
            let message = format!(
                "the copy is in use, by a server or another backup; stop that, and try again. If it was killed, wait {}",
                format_duration(Duration::from_secs(free_in.as_secs() + 1))
            );
            return Err(Refusal::new(ErrorCode::HeldElsewhere, message).into());
        }
    };
    let transfer = Transfer::new(from, to);
    let deadline = Mutex::new(lock.valid_until());
    // This is asked before each step of the work. Timers would not do: they stand still while a machine is suspended.
    let has_run_out = |_: &mut Context<'_>| match to.env().monotonic() < *deadline.lock() {
        true => Poll::Pending,
        false => Poll::Ready(()),
    };
    let report = tokio::select! {
        biased;
        () = std::future::poll_fn(has_run_out) => Err(lock_lost()),
        () = keep(&mut lock, &deadline) => Err(lock_lost()),
        report = copy_databases(&transfer, options, on_progress) => report,
    };
    // Otherwise it runs out.
    let _ = lock.release().await;
    report
}

/// Renews the lock, and returns once it is another's.
async fn keep(lock: &mut Leadership, deadline: &Mutex<Duration>) {
    loop {
        tokio::time::sleep(LOCK_TTL / 6).await;
        if matches!(lock.renew().await, Ok(false)) {
            return;
        }
        *deadline.lock() = lock.valid_until();
    }
}

fn lock_lost() -> Error {
    Refusal::new(ErrorCode::Unavailable, "the backup lost its lock on the copy, which is whole; run it again")
        .into()
}

async fn copy_databases(
    transfer: &Transfer<'_>,
    options: &BackupOptions,
    on_progress: &(dyn Fn(BackupProgress) + Sync),
) -> Result<BackupReport> {
    let (folder, prefix) = (paths::databases(), options.prefix.to_ascii_lowercase());
    let (at_source, in_copy) = tokio::try_join!(
        transfer.from.catalog().list_names(&folder, &prefix, "", usize::MAX),
        transfer.to.catalog().list_names(&folder, &prefix, "", usize::MAX)
    )?;
    let mut names =
        BTreeSet::from_iter(at_source.iter().chain(&in_copy).filter_map(|name| name.parse().ok()));
    if options.prune {
        let set_aside = transfer.to.catalog().names_with_copies(&paths::deleted()).await?;
        names.extend(set_aside.into_iter().map(|it| it.db).filter(|db| db.as_str().starts_with(&prefix)));
    }
    let key = paths::tokens(None);
    let (source, copy) =
        tokio::try_join!(transfer.from.records().load(key.clone()), transfer.to.records().load(key))?;
    transfer.to.records().update(copy, replace_with(source.value)).await?;

    let total = names.len();
    let copy =
        |db: DatabaseName| async move { (db.clone(), DatabaseBackup::run(transfer, options, db).await) };
    let mut copies = stream::iter(names).map(copy).buffer_unordered(DATABASES_AT_ONCE);
    let mut report = BackupReport::default();
    let mut done = 0;
    while done < total {
        match tokio::time::timeout(PROGRESS_EVERY, copies.next()).await.ok().flatten() {
            // The others would only fail in turn.
            Some((_, Err(error @ Error::Unavailable { .. }))) => return Err(error),
            Some((db, result)) => {
                done += 1;
                let failed =
                    |error| BackupReport { problems: vec![format!("{db}: {error}")], ..Default::default() };
                report.add(result.unwrap_or_else(failed));
            }
            None => {}
        }
        on_progress(BackupProgress { done, total, bytes: transfer.bytes() });
    }
    for names in [&mut report.left, &mut report.set_aside, &mut report.pruned, &mut report.problems] {
        names.sort();
    }
    Ok(BackupReport { copied_objects: transfer.objects(), copied_bytes: transfer.bytes(), ..report })
}
