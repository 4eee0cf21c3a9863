//! A SQLite file or a dump as a new database's blocks.
//!
//! Either becomes a checked SQLite file in the temporary folder first, so memory stays bounded.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::{Error, Result};
use dormouse_writer::{Import, Importer};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::sync::CancellationToken;

use super::{CHUNK_BYTES, MAGIC, check, load, spool_failed};
use crate::Limits;
use crate::branch::threads::Threads;
use crate::connection::setup::Setup;
use crate::vfs::layout::{self, BLOCK};

pub(crate) async fn import(
    file: Import,
    blocks: &mut Importer,
    limits: &Arc<Limits>,
    setup: Setup,
    threads: &Threads,
) -> Result<()> {
    let cancel = CancellationToken::new();
    let limits = limits.clone();
    let _interrupt_on_drop = cancel.clone().drop_guard();
    let database = async {
        let content = dormouse_files::unpack(file.bytes, limits.max_import_bytes).await?;
        let spooled = dormouse_files::spool(content, limits.max_import_bytes).await?;
        let name = file.name.clone();
        threads.run(move || into_database(spooled, &name, &limits, &setup, &cancel)).await?
    };
    let (database, length) =
        database.await.map_err(|error| error.context(format_args!("cannot import {}", file.name)))?;
    upload(database.into(), length, blocks).await
}

/// Returns a sound SQLite file, and its length.
fn into_database(
    mut file: File,
    name: &str,
    limits: &Limits,
    setup: &Setup,
    cancel: &CancellationToken,
) -> Result<(File, u64)> {
    let mut start = Vec::new();
    file.rewind()
        .and_then(|()| (&file).take(MAGIC.len() as u64).read_to_end(&mut start))
        .map_err(spool_failed)?;
    if start.is_empty() {
        return Err(Error::invalid("it is empty; give a SQLite file or a SQL dump"));
    }
    let database =
        if MAGIC.starts_with(&start) { file } else { load::load(file, name, limits, setup, cancel)? };
    let length = check::check(&database, limits, setup, cancel)?;
    Ok((database, length))
}

async fn upload(mut file: tokio::fs::File, length: u64, blocks: &mut Importer) -> Result<()> {
    blocks.put(layout::HEADER_KEY, layout::header(length)).await?;
    file.rewind().await.map_err(spool_failed)?;
    for start in (0..length).step_by(CHUNK_BYTES) {
        let count = (length - start).min(CHUNK_BYTES as u64) as usize;
        let mut chunk = vec![0; count.next_multiple_of(BLOCK)];
        file.read_exact(&mut chunk[..count]).await.map_err(spool_failed)?;
        let chunk = Bytes::from(chunk);
        for (index, block) in (layout::count(start)..).zip(chunk.chunks(BLOCK)) {
            blocks.put(layout::key(index), layout::encode(chunk.slice_ref(block))).await?;
        }
    }
    Ok(())
}
