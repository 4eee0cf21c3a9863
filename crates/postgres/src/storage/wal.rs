//! WAL as numbered pieces, in the order that they came. Each replaces all from its start on, because a server
//! that has recovered writes over a torn record.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use bytes::{Buf, Bytes};
use dormouse_core::Result;
use dormouse_writer::{Changes, Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};

use super::layout::{PIECES, TAIL, damaged};
use super::{Control, WalCheck};
use crate::machine::{Folder, on_disk};

pub(crate) const PAGE_BYTES: u64 = 8192;
/// As `initdb` is told. Recovery reads a segment from its start, so they are as small as can be.
pub(super) const SEGMENT_BYTES: u64 = 1 << 20;
const PIECES_PER_READ: usize = 256;
const CONCURRENT_READS: usize = 8;

/// Where a branch's WAL ends.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wal {
    pub(super) next_piece: u64,
    pub end: u64,
    /// For some starts of segments, a piece from which all WAL from there on can be had.
    segment_starts: BTreeMap<u64, u64>,
}

impl Wal {
    pub(super) async fn read(snapshot: &Snapshot) -> Result<Self> {
        let tail = snapshot.read(TAIL).await?.filter(|tail| tail.len() == 16);
        let mut tail = tail.ok_or_else(|| damaged("end of WAL"))?;
        Ok(Self { next_piece: tail.get_u64(), end: tail.get_u64(), segment_starts: BTreeMap::new() })
    }

    /// Adds the next piece, and gives the blocks that say so.
    pub fn append(&mut self, start: u64, bytes: &[u8]) -> Changes {
        let mut changes = Changes::new();
        self.append_unlisted(start, bytes, &mut changes);
        self.list(&mut changes);
        changes
    }

    /// Adds the next piece, and puts only its own block. A wake ignores that until it is [listed](Self::list).
    pub fn append_unlisted(&mut self, start: u64, bytes: &[u8], changes: &mut Changes) {
        let piece = self.next_piece;
        self.next_piece = piece + 1;
        self.end = start + bytes.len() as u64;
        let boundary = start.next_multiple_of(SEGMENT_BYTES);
        if boundary < self.end {
            self.segment_starts.insert(boundary, piece);
        }
        changes.put(PIECES + piece, [&start.to_be_bytes(), bytes].concat());
    }

    /// Puts the block that makes all pieces so far part of the branch.
    pub fn list(&self, changes: &mut Changes) {
        changes.put(TAIL, [self.next_piece.to_be_bytes(), self.end.to_be_bytes()].concat());
    }

    /// A copy to [`append`](Self::append) to, which counts only once it is given to [`catch_up`](Self::catch_up).
    pub fn at_end(&self) -> Self {
        Self { segment_starts: BTreeMap::new(), ..*self }
    }

    pub fn catch_up(&mut self, copy: Self) {
        self.next_piece = copy.next_piece;
        self.end = copy.end;
        self.segment_starts.extend(copy.segment_starts);
    }

    /// A piece before which replay from `redo` needs none, if one is known.
    pub(super) fn first_needed(&mut self, redo: u64) -> Option<u64> {
        let (&boundary, &piece) = self.segment_starts.range(..=redo).next_back()?;
        self.segment_starts = self.segment_starts.split_off(&boundary);
        Some(piece)
    }

    /// Fails unless `folder`, whose server was shut down, has all the WAL that its next start reads.
    pub fn check_folder(&self, folder: &Path, redo: u64) -> io::Result<()> {
        let start = redo - redo % SEGMENT_BYTES;
        let mut check = WalCheck::new(start, start);
        for position in (start..self.end).step_by(SEGMENT_BYTES as usize) {
            let mut bytes = vec![0; SEGMENT_BYTES.min(self.end - position) as usize];
            fs::File::open(folder.join(segment(position)))?.read_exact_at(&mut bytes, 0)?;
            check.accept(&bytes).map_err(io::Error::other)?;
        }
        Ok(())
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
            snapshot.read_many(&Vec::from_iter(keys(from..last.min(from + PIECES_PER_READ as u64)))).await
        };
        let mut batches =
            stream::iter((first..last).step_by(PIECES_PER_READ)).map(read).buffered(CONCURRENT_READS);
        while let Some(batch) = batches.try_next().await? {
            let pieces: Option<Vec<Bytes>> =
                batch.into_iter().map(|piece| piece.filter(|it| it.len() > 8)).collect();
            let pieces = pieces.ok_or_else(|| damaged("WAL"))?;
            let folder = folder.clone();
            on_disk(move || write(&folder, pieces)).await?;
            progress.report();
        }
        let end = self.end;
        let folder = folder.clone();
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
            let number = position / SEGMENT_BYTES;
            let offset = position % SEGMENT_BYTES;
            let part = piece.split_to(piece.len().min((SEGMENT_BYTES - offset) as usize));
            let file = match open.take().filter(|(open, _)| *open == number) {
                Some((_, file)) => file,
                None => {
                    let file = folder.file(&segment(position))?;
                    file.set_len(SEGMENT_BYTES)?;
                    file
                }
            };
            file.write_all_at(&part, offset)?;
            open = Some((number, file));
            position = position.wrapping_add(part.len() as u64);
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
    use dormouse_core::Env;

    use super::*;
    use crate::machine::Folders;

    #[test]
    fn a_later_piece_replaces_all_from_its_start_on() {
        let folders = Folders::open(None, None, Env::system()).unwrap();
        let folder = &folders.create("x").unwrap();
        let mut wal = Wal::default();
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
