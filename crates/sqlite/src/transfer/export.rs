//! A snapshot as a SQLite file.

use bytes::Bytes;
use dormouse_core::Result;
use dormouse_writer::{Export, Snapshot};
use futures::{StreamExt, stream};

use super::{CHUNK_BYTES, MAGIC};
use crate::vfs::layout::{self, BLOCK};

pub(crate) async fn export(snapshot: Snapshot) -> Result<Export> {
    let length = layout::read_length(&snapshot).await?;
    if length == 0 {
        return Ok(Export::new(Some(BLOCK as u64), stream::iter([Ok(empty_database())]).boxed()));
    }
    // The blocks are read in order, which is what makes the store read ahead.
    let chunks = stream::try_unfold((snapshot, 0), move |(snapshot, start)| async move {
        let end = length.min(start + CHUNK_BYTES as u64);
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        for index in layout::count(start)..layout::count(end) {
            chunk.extend_from_slice(&layout::read_block(&snapshot, index).await?);
        }
        chunk.truncate((end - start) as usize);
        Ok((start < end).then(|| (Bytes::from(chunk), (snapshot, end))))
    });
    Ok(Export::new(Some(length), chunks.boxed()))
}

/// A file of one page and no tables. SQLite takes a file of no bytes for that, but other tools do not.
fn empty_database() -> Bytes {
    let mut page = vec![0; BLOCK];
    let page_size = (BLOCK as u16).to_be_bytes();
    let fields: [(usize, &[u8]); 6] = [
        (0, MAGIC),
        (16, &page_size),
        // The versions for rollback mode, no reserved bytes, and the fixed payload fractions.
        (18, &[1, 1, 0, 64, 32, 32]),
        // The count of pages.
        (28, &1_u32.to_be_bytes()),
        // `sqlite_schema` is a table leaf with no cells, whose content starts at the end of the page.
        (100, &[13]),
        (105, &page_size),
    ];
    for (offset, field) in fields {
        page[offset..offset + field.len()].copy_from_slice(field);
    }
    page.into()
}
