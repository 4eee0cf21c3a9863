//! What a wake does to make a branch its own, before its first client.
//!
//! Each step is skipped where the head shows it done, and may be run again after a crash. Its commits are durable
//! before the head says so.

use std::sync::Arc;

use dormouse_core::Result;
use dormouse_store::SettingsExt;
use dormouse_writer::EngineContext;

use crate::branch::publisher::Publisher;
use crate::client::quoting::identifier;
use crate::machine::Folder;
use crate::server::{Server, collations, setup};
use crate::storage::Head;

/// Where a wake's data came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Template,
    CleanStop,
    Replay,
}

/// Brings `head` up to date. The caller stores it.
pub(crate) async fn prepare(
    context: &EngineContext,
    server: &Server,
    publisher: &Arc<Publisher>,
    head: &mut Head,
    origin: Origin,
) -> Result<()> {
    head.whole_unlogged.clear();
    name_database(server, head, context.target.db.as_str()).await?;
    if head.upgrade() {
        setup::apply(server, &head.database).await?;
    }
    if head.collations != server.collations {
        collations::rebuild_indexes(server).await?;
        head.collations.clone_from(&server.collations);
    }

    let settings = context.settings.peek();
    let timeline = context.timeline.to_string();
    let is_blank =
        origin == Origin::Template && settings.passwords().count() == 0 && settings.engine_version.is_some();
    if head.passwords_of != timeline && !is_blank {
        publisher.adopt().await?;
    } else if origin == Origin::Replay || head.must_publish || settings.passwords().has_unmatched() {
        publisher.publish().await?;
    }
    head.passwords_of = timeline;
    head.must_publish = false;
    Ok(())
}

/// Makes the server of a new timeline start with no counts of changed rows, as after a crash. Otherwise its autovacuum
/// would do the upkeep that the parent owes, and so copy every page of those tables.
pub(crate) fn forget_statistics(folder: &Folder) {
    // A snapshot of a running server has no such file.
    let _ = std::fs::remove_file(folder.path().join("pg_stat/pgstat.stat"));
}

/// A new database, or a copy of another, gets its own name inside too.
async fn name_database(server: &Server, head: &mut Head, wanted: &str) -> Result<()> {
    if head.named_for == wanted {
        return Ok(());
    }
    let rename = format!("ALTER DATABASE {} RENAME TO {}", identifier(&head.database), identifier(wanted));
    match server.admin().await?.query(&rename).await {
        // The name is taken, and the old one stays.
        Err(error) if error.sql_code() == Some("42P04") => {}
        // A crash came between an earlier rename and the head that says so.
        Err(error) if error.sql_code() == Some("3D000") => wanted.clone_into(&mut head.database),
        Err(error) => return Err(error),
        Ok(_) => wanted.clone_into(&mut head.database),
    }
    wanted.clone_into(&mut head.named_for);
    Ok(())
}
