//! WAL as numbered pieces, in the order that they came. Each replaces all from its start on, because a server
//! that has recovered writes over a torn record.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use dormouse_wire::Result;
use dormouse_writer::{Changes, Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};

use super::Control;
use super::layout::{PIECES, TAIL, damaged};
use crate::host::{Folder, on_disk};

pub(crate) const PAGE_BYTES: u64 = 8192;
/// As `initdb` is told. Recovery reads a segment from its start, so they are as small as can be.
const SEGMENT_BYTES: u64 = 1 << 20;
/// How many pieces are read at once, and how many such reads run together.
const BATCH: (usize, usize) = (256, 8);

/// Where a branch's WAL ends.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wal {
    pub(super) next_piece: u64,
    pub end: u64,
    /// For some starts of segments, a piece from which all WAL from there on can be had.
    marks: BTreeMap<u64, u64>,
}

impl Wal {
    pub(super) async fn read(snapshot: &Snapshot) -> Result<Self> {
        let tail = snapshot.read(TAIL).await?.filter(|tail| tail.len() == 16);
        let mut tail = tail.ok_or_else(|| damaged("end of WAL"))?;
        Ok(Self { next_piece: tail.get_u64(), end: tail.get_u64(), marks: BTreeMap::new() })
    }

    /// Adds the next piece, and gives the blocks that say so.
    pub fn append(&mut self, start: u64, bytes: &[u8]) -> Changes {
        let (mut changes, piece) = (Changes::new(), self.next_piece);
        (self.next_piece, self.end) = (piece + 1, start + bytes.len() as u64);
        let boundary = start.next_multiple_of(SEGMENT_BYTES);
        if boundary < self.end {
            self.marks.insert(boundary, piece);
        }
        changes.put(PIECES + piece, [&start.to_be_bytes(), bytes].concat());
        changes.put(TAIL, [self.next_piece.to_be_bytes(), self.end.to_be_bytes()].concat());
        changes
    }

    /// A copy to [`append`](Self::append) to, which counts only once it is given to [`catch_up`](Self::catch_up).
    pub fn at_end(&self) -> Self {
        Self { marks: BTreeMap::new(), ..*self }
    }

    pub fn catch_up(&mut self, copy: Self) {
        (self.next_piece, self.end) = (copy.next_piece, copy.end);
        self.marks.extend(copy.marks);
    }

    /// A piece before which replay from `redo` needs none, if one is known.
    pub(super) fn first_needed(&mut self, redo: u64) -> Option<u64> {
        let (&boundary, &piece) = self.marks.range(..=redo).next_back()?;
        self.marks = self.marks.split_off(&boundary);
        Some(piece)
    }

    /// Adds as one piece all the WAL that a server which was shut down in `folder` needs.
    pub(super) fn append_from(&mut self, folder: &Path, control: &Control) -> io::Result<Changes> {
        let start = control.redo() - control.redo() % SEGMENT_BYTES;
        // The checkpoint's record is the last, and may run into the next page.
        let end = control.checkpoint().next_multiple_of(PAGE_BYTES) + PAGE_BYTES;
        let mut bytes = fs::read(folder.join(segment(start)))?;
        if end > start + SEGMENT_BYTES {
            bytes.extend(fs::read(folder.join(segment(start + SEGMENT_BYTES))).unwrap_or_default());
        }
        if start + (bytes.len() as u64) <= control.checkpoint() {
            return Err(io::Error::other("the last segment of WAL is cut short"));
        }
        bytes.truncate((end - start) as usize);
        Ok(self.append(start, &bytes))
    }

    /// Writes the pieces from `first` on into a folder's segments, and clears all after the end.
    pub(super) async fn restore(
        &self,
        snapshot: &Snapshot,
        first: u64,
        folder: &Arc<Folder>,
        progress: &Progress,
    ) -> Result<()> {
        let last = self.next_piece;
        let read = |from: u64| async move {
            snapshot.read_many(&Vec::from_iter(keys(from..last.min(from + BATCH.0 as u64)))).await
        };
        let mut batches = stream::iter((first..last).step_by(BATCH.0)).map(read).buffered(BATCH.1);
        while let Some(batch) = batches.try_next().await? {
            let pieces: Option<Vec<Bytes>> =
                batch.into_iter().map(|piece| piece.filter(|it| it.len() > 8)).collect();
            let (pieces, folder) = (pieces.ok_or_else(|| damaged("WAL"))?, folder.clone());
            on_disk(move || write(&folder, pieces)).await?;
            progress.report();
        }
        let (end, folder) = (self.end, folder.clone());
        on_disk(move || cut(&folder, end)).await
    }
}

pub(super) fn keys(pieces: Range<u64>) -> Range<u64> {
    PIECES + pieces.start..PIECES + pieces.end
}

/// The file that has this position.
fn segment(position: u64) -> String {
    format!("pg_wal/00000001{:08X}{:08X}", position >> 32, (position & 0xffff_ffff) / SEGMENT_BYTES)
}

fn write(folder: &Folder, pieces: Vec<Bytes>) -> io::Result<()> {
    let mut open = None;
    for mut piece in pieces {
        let mut position = piece.get_u64();
        while !piece.is_empty() {
            let (number, offset) = (position / SEGMENT_BYTES, position % SEGMENT_BYTES);
            let part = piece.split_to(piece.len().min((SEGMENT_BYTES - offset) as usize));
            let file = match open.take().filter(|(open, _)| *open == number) {
                Some((_, file)) => file,
                None => folder
                    .file(&segment(position))
                    .and_then(|file| file.set_len(SEGMENT_BYTES).map(|()| file))?,
            };
            file.write_all_at(&part, offset)?;
            (open, position) = (Some((number, file)), position.wrapping_add(part.len() as u64));
        }
    }
    Ok(())
}

fn cut(folder: &Folder, end: u64) -> io::Result<()> {
    let last = segment(end.saturating_sub(1));
    for name in segments(folder.path())?.into_iter().filter(|name| *name > last) {
        fs::remove_file(folder.path().join(name))?;
    }
    let file = folder.file(&last)?;
    file.set_len(end.saturating_sub(1) % SEGMENT_BYTES + 1)?;
    file.set_len(SEGMENT_BYTES)
}

pub(super) fn segments(folder: &Path) -> io::Result<Vec<String>> {
    let names =
        fs::read_dir(folder.join("pg_wal"))?.flatten().filter_map(|it| it.file_name().into_string().ok());
    Ok(names.filter(|name| name.len() == 24).map(|name| format!("pg_wal/{name}")).collect())
}

#[cfg(test)]
mod tests {
    use dormouse_store::Env;

    use super::*;
    use crate::host::Folders;

    #[test]
    fn a_later_piece_replaces_all_from_its_start_on() {
        let folder =
            Folders::open(None, None, Env::system()).map(|all| (all.create("x").unwrap(), all)).unwrap();
        let (folder, mut wal) = (&folder.0, Wal::default());
        folder.make_folder("pg_wal").unwrap();
        let base = (1 << 32) - 4;
        let pieces = [(base, &b"abcdefgh"[..]), (base + 1, b"XY")].map(|(start, bytes)| {
            let changes = wal.append(start, bytes);
            changes.iter().last().unwrap().1.unwrap().clone()
        });
        write(folder, pieces.into()).unwrap();
        assert_eq!(fs::read(folder.path().join("pg_wal/000000010000000100000000")).unwrap()[..5], *b"efgh\0");
        cut(folder, wal.end).unwrap();
        assert_eq!(segments(folder.path()).unwrap(), ["pg_wal/000000010000000000000FFF"]);
        assert!(fs::read(folder.path().join(segment(base))).unwrap().ends_with(b"\0aXY\0"));
    }

    #[test]
    fn the_pieces_that_are_kept_reach_back_to_the_start_of_redos_segment() {
        let mut wal = Wal::default();
        for piece in 1..9 {
            wal.append(piece * 400_000, &[0; 400_000]);
        }
        let needed = [900_000, 2_000_000, 2_200_000, 2_300_000].map(|redo| wal.first_needed(redo));
        assert_eq!(needed, [None, Some(1), Some(4), Some(4)]);
    }
}
