//! A data directory's *skeleton*: its folders, and the files that are filled later, with only their sizes.
//!
//! Even an empty database has about 900 such files. A handoff to another host makes them there before its freeze.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::{fs, io};

use dormouse_core::Result;
use dormouse_writer::{Incoming, Progress};
use futures::future;

use super::file_index::Entry;
use super::layout::{BLOCK_BYTES, Manifest, damaged};
use super::{Contents, Control, FileIndex, Head, MissingPages, control};
use crate::machine::{Folder, Machine, on_disk};

/// What a skeleton is parked under, in place of a snapshot's name.
pub(super) const SKELETON: &str = "skeleton";
/// How many tasks make files.
const CONCURRENT_CREATES: usize = 2;

/// Parks a skeleton for the branch, unless its server runs on this host and will leave a better folder.
pub(crate) async fn make_skeleton(machine: &Machine, branch: &Incoming) -> Result<()> {
    let folders = machine.folders().await?;
    let label = branch.timeline().to_string();
    let create = move || {
        // What is parked is out of date, and is removed now rather than while clients wait.
        let is_elsewhere = folders.find(&label).into_iter().all(|found| folders.claim(found).is_some());
        is_elsewhere.then(|| folders.create(&label)).transpose()
    };
    let Some(folder) = on_disk(create).await? else { return Ok(()) };
    let snapshot = branch.snapshot().await?;
    let Some(head) = Head::read(&snapshot).await? else { return Ok(()) };
    let contents = Contents::for_server_of(&*machine.installation(Some(head.major)).await?);
    let manifest = Manifest::read(&snapshot, &head).await?;
    let skeleton = Skeleton::of(&manifest, contents)?;
    skeleton.make_folders(&folder, &FileIndex::default()).await?;
    skeleton.make_files(&folder, &FileIndex::default(), &Progress::default()).await?;
    let missing = skeleton.missing_pages();
    on_disk(move || skeleton.index.park(&folder, SKELETON, missing)).await
}

pub(super) struct Skeleton {
    index: FileIndex,
    control: Vec<u8>,
}

impl Skeleton {
    pub fn of(manifest: &Manifest, contents: Contents) -> Result<Self> {
        let mut control = manifest.control.to_vec();
        Control::parse(&control).ok_or_else(|| damaged("control file"))?;
        control.resize(control::FILE_BYTES, 0);
        let sparse = manifest.files.iter().filter(|file| contents.leaves_sparse(file));
        let files = sparse.map(|file| (file.path.clone(), Entry { size: file.size, ..Entry::default() }));
        let index = FileIndex { next_number: 0, folders: manifest.folders.clone(), files: files.collect() };
        Ok(Self { index, control })
    }

    /// Gives `folder` its folders and its control file. It has the skeleton `earlier`, and loses what this one lacks.
    pub async fn make_folders(&self, folder: &Arc<Folder>, earlier: &FileIndex) -> Result<()> {
        let gone_files = earlier.files.keys().filter(|path| !self.index.files.contains_key(*path));
        let gone_files = Vec::from_iter(gone_files.cloned());
        let (old, new) = (BTreeSet::from_iter(earlier.folders.clone()), self.index.folders.clone());
        let (folder, control) = (folder.clone(), self.control.clone());
        on_disk(move || {
            gone_files.iter().try_for_each(|path| fs::remove_file(folder.path().join(path)))?;
            let mut gone_folders = old.iter().rev().filter(|path| !new.contains(path));
            gone_folders.try_for_each(|path| fs::remove_dir(folder.path().join(path)))?;
            new.iter().filter(|path| !old.contains(*path)).try_for_each(|path| folder.make_folder(path))?;
            folder.write(control::PATH, &control)
        })
        .await
    }

    /// Makes the files that `earlier` lacks, or has with another size.
    pub async fn make_files(
        &self,
        folder: &Arc<Folder>,
        earlier: &FileIndex,
        progress: &Progress,
    ) -> Result<()> {
        let wanted = self.index.files.iter().filter(|(path, entry)| earlier.files.get(*path) != Some(entry));
        let wanted = Vec::from_iter(wanted.map(|(path, entry)| (path.clone(), entry.size)));
        let make = |files: &[(String, u64)]| {
            let (folder, files, progress) = (folder.clone(), files.to_vec(), progress.clone());
            on_disk(move || {
                for files in files.chunks(1024) {
                    files.iter().try_for_each(|(path, size)| folder.file(path)?.set_len(*size))?;
                    progress.report();
                }
                io::Result::Ok(())
            })
        };
        let tasks = wanted.chunks(wanted.len().div_ceil(CONCURRENT_CREATES).max(1)).map(make);
        future::try_join_all(tasks.collect::<Vec<_>>()).await.map(drop)
    }

    /// All the pages of its files.
    pub fn missing_pages(&self) -> MissingPages {
        let all_pages = |size: u64| std::iter::once(0..size / BLOCK_BYTES).collect();
        self.index.files().map(|(path, _, size)| (path.to_owned(), all_pages(size))).collect()
    }
}

#[cfg(test)]
mod tests {
    use dormouse_core::Env;

    use super::*;
    use crate::machine::Folders;

    fn skeleton(folders: &[&str], files: &[(&str, u64)]) -> Skeleton {
        let entry =
            |(path, size): &(&str, u64)| ((*path).to_owned(), Entry { size: *size, ..Entry::default() });
        let folders = folders.iter().map(ToString::to_string).collect();
        let index = FileIndex { next_number: 0, folders, files: files.iter().map(entry).collect() };
        Skeleton { index, control: Vec::new() }
    }

    #[tokio::test]
    async fn an_earlier_skeleton_ends_up_as_the_present_one() {
        let folders = Folders::open(None, None, Env::system()).unwrap();
        let folder = folders.create("x").unwrap();
        let earlier = skeleton(
            &["base", "base/1", "base/2", "global"],
            &[("base/1/1", 8192), ("base/1/2", 16384), ("base/1/3", 0), ("base/2/1", 8192)],
        );
        let present = skeleton(
            &["base", "base/1", "base/3", "global"],
            &[("base/1/1", 8192), ("base/1/2", 8192), ("base/3/1", 24576)],
        );
        for (skeleton, earlier) in [(&earlier, &FileIndex::default()), (&present, &earlier.index)] {
            skeleton.make_folders(&folder, earlier).await.unwrap();
            skeleton.make_files(&folder, earlier, &Progress::default()).await.unwrap();
        }
        let found = FileIndex::of(&folder).unwrap();
        let sizes =
            |index: &FileIndex| Vec::from_iter(index.files().map(|(path, _, size)| (path.to_owned(), size)));
        assert_eq!((&found.folders, sizes(&found)), (&present.index.folders, sizes(&present.index)));
    }
}
