//! A SQLite file or a dump as a new database's blocks.
//!
//! Either becomes a checked SQLite file in the temporary folder first, so memory stays bounded.

use std::io::{Read, Seek};

use bytes::Bytes;
use dormouse_core::{Error, Result};
use dormouse_files::{Spooled, spool, unpack};
use dormouse_writer::{Import, Importer};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio::sync::Semaphore;

use super::{CHUNK_BYTES, ImportContext, MAGIC, check, load, spool_failed};
use crate::threads::Threads;
use crate::vfs::layout::{self, BLOCK};

/// `turns` bounds how many imports load or check their file at once.
pub(crate) async fn import(
    file: Import,
    blocks: &mut Importer,
    import: ImportContext,
    threads: &Threads,
    turns: &Semaphore,
) -> Result<()> {
    let database = async {
        let max_bytes = import.limits.max_import_bytes;
        let temp_space = &import.accounts.temp_space;
        dormouse_files::check_declared_size(file.size, max_bytes, temp_space)?;
        let spooled = spool(unpack(file.bytes, max_bytes, temp_space).await?, max_bytes, temp_space).await?;
        let name = file.name.clone();
        let _turn = turns.acquire().await;
        threads.run(move || into_database(spooled, &name, &import)).await?
    };
    let (database, length) =
        database.await.map_err(|error| error.context(format_args!("cannot import {}", file.name)))?;
    let Spooled { file, space: _space } = database;
    upload(file.into(), length, blocks).await
}

/// Returns a sound SQLite file, and its length.
fn into_database(mut spooled: Spooled, name: &str, import: &ImportContext) -> Result<(Spooled, u64)> {
    let mut start = Vec::new();
    let mut file = &spooled.file;
    file.rewind()
        .and_then(|()| file.take(MAGIC.len() as u64).read_to_end(&mut start))
        .map_err(spool_failed)?;
    if start.is_empty() {
        return Err(Error::invalid("it is empty; give a SQLite file or a SQL dump"));
    }
    if !MAGIC.starts_with(&start) {
        spooled.file = load::load(&spooled.file, name, import)?;
        spooled.space.resize(spooled.file.metadata().map_err(spool_failed)?.len());
    }
    let length = check::check(&spooled.file, import)?;
    Ok((spooled, length))
}

async fn upload(mut file: tokio::fs::File, length: u64, blocks: &mut Importer) -> Result<()> {
    blocks.set_size(length);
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
