//! Runs a host's closure on a rusqlite connection.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use dormouse_core::{Error, Result};
use tokio_util::sync::CancellationToken;

use crate::branch::Branch;
use crate::connection::Purpose;
use crate::connection::allocator::Scope;
use crate::connection::authorizer::Mode;
use crate::connection::pragmas::Pragmas;
use crate::error::after_commits;
use crate::session::CommitDependencies;
use crate::vfs::Access;

/// Runs `work` on a blocking thread, with the write lock if `access` needs it, and waits until its result
/// is durable.
pub(crate) async fn run<T, F>(branch: &Arc<Branch>, access: Access, work: F) -> Result<T>
where
    T: Send + 'static,
    F: FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T> + Send + 'static,
{
    let _awake = branch.admit()?;
    let cancel = branch.stopping.child_token();
    let _interrupt_on_drop = cancel.clone().drop_guard();
    let acquire = async {
        let claim = branch.lock.hard().await;
        branch.blocks.writable().await?;
        Ok(claim)
    };
    let claim =
        if access == Access::Locked { Some(branch.wait_for_lock(&cancel, acquire).await?) } else { None };
    let shared = branch.clone();
    let blocking = move || {
        let _claim = claim;
        run_blocking(&shared, access, &cancel, work)
    };
    let (outcome, dependencies) = branch.threads.run(blocking).await??;
    let result = outcome.unwrap_or_else(|panic| resume_unwind(panic));
    dependencies.wait(&branch.blocks).await?;
    result.map_err(|error| if dependencies.committed.is_some() { after_commits(error) } else { error })
}

fn run_blocking<T>(
    branch: &Branch,
    access: Access,
    cancel: &CancellationToken,
    work: impl FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T>,
) -> Result<(std::thread::Result<Result<T>>, CommitDependencies)> {
    let mut connection = branch.pool.take(Purpose::RawConnection, &Pragmas::new())?;
    let _counted = Scope::enter(&connection.guard);
    connection.guard.arm(Mode::Raw, cancel, None);
    connection.refresh_schema()?;
    connection.file().access = access;
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut connection.db)));
    // The host may have moved the connection out, and must not write with it once the lock is free.
    connection.file().access = Access::ReadOnly;
    // rusqlite panics at some of the allocations that are refused.
    let outcome = match (outcome, connection.guard.check_fault()) {
        (Err(_), Err(fault)) => Ok(Err(rusqlite::Error::UserFunctionError(fault.into()))),
        (outcome, _) => outcome,
    };
    let outcome = outcome.map(|result| {
        let value = result.map_err(|error| connection.guard.explain(error))?;
        connection.guard.check_fault()?;
        if !connection.db.is_autocommit() {
            return Err(Error::invalid(
                "the closure left a transaction open, which was rolled back; commit it",
            ));
        }
        Ok(value)
    });
    let dependencies = CommitDependencies::take(&mut connection.file());
    if connection.guard.disarm().fault.is_none() && outcome.is_ok() && connection.is_on_branch() {
        branch.pool.put(connection);
    }
    Ok((outcome, dependencies))
}
