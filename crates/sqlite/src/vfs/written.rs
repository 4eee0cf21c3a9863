//! The blocks that a transaction has written: in memory while they are few, and then in a temporary file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use dormouse_core::Result;
use dormouse_core::temp_files::TempFilePermit;
use dormouse_files::spool_failed;

use super::layout::BLOCK;
use crate::connection::guard::Guard;

/// A transaction that writes more blocks than this, which is 8 MiB of them, is a large commit.
pub(super) const MAX_IN_MEMORY: usize = 2048;

pub(super) struct Written {
    /// The connection that they count against.
    guard: Arc<Guard>,
    blocks: Blocks,
}

enum Blocks {
    InMemory(BTreeMap<u64, Vec<u8>>),
    Spilled(Spill),
}

/// A sparse file with each block at its own offset.
struct Spill {
    file: File,
    _permit: TempFilePermit,
    /// One bit for each block that the file has.
    present: Vec<u64>,
    /// The temporary space that it has taken.
    bytes: u64,
}

impl Written {
    pub fn new(guard: Arc<Guard>) -> Self {
        Self { guard, blocks: Blocks::InMemory(BTreeMap::new()) }
    }

    pub fn is_spilled(&self) -> bool {
        matches!(self.blocks, Blocks::Spilled(_))
    }

    pub fn bytes(&self) -> u64 {
        match &self.blocks {
            Blocks::InMemory(blocks) => (blocks.len() * BLOCK) as u64,
            Blocks::Spilled(spill) => spill.bytes,
        }
    }

    pub fn contains(&self, index: u64) -> bool {
        match &self.blocks {
            Blocks::InMemory(blocks) => blocks.contains_key(&index),
            Blocks::Spilled(spill) => spill.contains(index),
        }
    }

    /// The index of its first block within `indexes`.
    pub fn first_in(&self, mut indexes: Range<u64>) -> Option<u64> {
        match &self.blocks {
            Blocks::InMemory(blocks) => blocks.range(indexes).next().map(|(index, _)| *index),
            Blocks::Spilled(spill) => indexes.find(|index| spill.contains(*index)),
        }
    }

    /// Copies part of a block that it [`contains`](Self::contains).
    pub fn read(&self, index: u64, within: Range<usize>, buffer: &mut [u8]) -> Result<()> {
        match &self.blocks {
            Blocks::InMemory(blocks) => {
                buffer.copy_from_slice(&blocks[&index][within]);
                Ok(())
            }
            Blocks::Spilled(spill) => spill.at(index, within.start)?.read_exact(buffer).map_err(spool_failed),
        }
    }

    /// Changes part of a block that it [`contains`](Self::contains), or adds a whole one.
    pub fn write(&mut self, index: u64, within: Range<usize>, data: &[u8]) -> Result<()> {
        if let Blocks::InMemory(blocks) = &mut self.blocks {
            if let Some(block) = blocks.get_mut(&index) {
                block[within].copy_from_slice(data);
                return Ok(());
            }
            if blocks.len() < MAX_IN_MEMORY {
                self.guard.take_memory(BLOCK as u64)?;
                blocks.insert(index, data.to_vec());
                return Ok(());
            }
            self.spill()?;
        }
        let Blocks::Spilled(spill) = &mut self.blocks else { unreachable!("it was just spilled") };
        if !spill.contains(index) {
            self.guard.take_temp_space(BLOCK as u64)?;
            spill.insert(index);
        }
        spill.at(index, within.start)?.write_all(data).map_err(spool_failed)
    }

    fn spill(&mut self) -> Result<()> {
        let spill = Spill {
            _permit: self.guard.meter.take_temp_file()?,
            file: tempfile::tempfile().map_err(spool_failed)?,
            present: Vec::new(),
            bytes: 0,
        };
        let Blocks::InMemory(blocks) = std::mem::replace(&mut self.blocks, Blocks::Spilled(spill)) else {
            return Ok(());
        };
        self.guard.meter.free_memory((blocks.len() * BLOCK) as u64);
        // After an error some blocks are gone, and the fault keeps the transaction from committing.
        blocks.into_iter().try_for_each(|(index, block)| self.write(index, 0..BLOCK, &block))
    }

    /// Forgets the blocks from `count` on.
    pub fn truncate(&mut self, count: u64) {
        match &mut self.blocks {
            Blocks::InMemory(blocks) => {
                self.guard.meter.free_memory((blocks.split_off(&count).len() * BLOCK) as u64)
            }
            Blocks::Spilled(spill) => {
                let whole_words = (count / 64) as usize;
                spill.present.truncate(whole_words + 1);
                if let Some(last) = spill.present.get_mut(whole_words) {
                    *last &= (1 << (count % 64)) - 1;
                }
            }
        }
    }

    /// Takes out a block that it [`contains`](Self::contains), for a commit.
    pub fn take(&mut self, index: u64) -> Result<Vec<u8>> {
        if let Blocks::InMemory(blocks) = &mut self.blocks {
            self.guard.meter.free_memory(BLOCK as u64);
            return Ok(blocks.remove(&index).expect("it is there"));
        }
        let mut block = vec![0; BLOCK];
        self.read(index, 0..BLOCK, &mut block).map(|()| block)
    }
}

impl Spill {
    fn contains(&self, index: u64) -> bool {
        self.present.get((index / 64) as usize).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    fn insert(&mut self, index: u64) {
        let word = (index / 64) as usize;
        self.present.resize(self.present.len().max(word + 1), 0);
        self.present[word] |= 1 << (index % 64);
        self.bytes += BLOCK as u64;
    }

    /// The file, at this byte of a block.
    fn at(&self, index: u64, start: usize) -> Result<&File> {
        let mut file = &self.file;
        file.seek(SeekFrom::Start(index * BLOCK as u64 + start as u64)).map_err(spool_failed)?;
        Ok(file)
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        match &self.blocks {
            Blocks::InMemory(blocks) if blocks.is_empty() => {}
            Blocks::InMemory(blocks) => self.guard.meter.free_memory((blocks.len() * BLOCK) as u64),
            Blocks::Spilled(spill) => self.guard.meter.free_temp_space(spill.bytes),
        }
    }
}
