//! Commits that are in no layer yet, by block.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bytes::Bytes;
use dormouse_core::Lsn;
use parking_lot::RwLock;

use crate::record::Point;
use crate::timeline::Commit;
use crate::timeline::changes::OVERHEAD;
use crate::timeline::layer::Version;

/// Every version that some commits wrote. It only grows, so a reader at an LSN sees a fixed state.
#[derive(Default)]
pub(crate) struct MemTable(RwLock<Contents>);

#[derive(Default)]
struct Contents {
    versions: BTreeMap<(u64, Reverse<Lsn>), Option<Bytes>>,
    commits: Vec<Point>,
    weight: usize,
}

impl MemTable {
    pub fn insert(&self, commit: &Commit) {
        let mut contents = self.0.write();
        for (key, value) in commit.changes.iter() {
            contents.versions.insert((key, Reverse(commit.point.lsn)), value.cloned());
        }
        contents.commits.push(commit.point);
        contents.weight += commit.changes.weight();
    }

    /// The block's content as of `at`, or its removal; none if these commits did not touch it by then.
    pub fn get(&self, key: u64, at: Lsn) -> Option<Option<Bytes>> {
        let contents = self.0.read();
        let ((found, _), value) = contents.versions.range((key, Reverse(at))..).next()?;
        (*found == key).then(|| value.clone())
    }

    /// The versions up to `until`, in a layer's order.
    pub fn versions(&self, until: Lsn) -> Vec<Version> {
        let contents = self.0.read();
        let wanted = contents.versions.iter().filter(|((_, Reverse(lsn)), _)| *lsn <= until);
        wanted.map(|(&(key, Reverse(lsn)), value)| Version { key, lsn, value: value.clone() }).collect()
    }

    /// The commits up to `until`, oldest first.
    pub fn commits(&self, until: Lsn) -> Vec<Point> {
        self.0.read().commits.iter().copied().take_while(|point| point.lsn <= until).collect()
    }

    /// A table of the commits after `lsn`.
    pub fn after(&self, lsn: Lsn) -> Self {
        let contents = self.0.read();
        let later = contents.versions.iter().filter(|((_, Reverse(version)), _)| *version > lsn);
        let versions: BTreeMap<_, _> = later.map(|(key, value)| (*key, value.clone())).collect();
        let commits: Vec<_> = contents.commits.iter().copied().filter(|point| point.lsn > lsn).collect();
        let weight = versions.values().flatten().map(Bytes::len).sum::<usize>()
            + (versions.len() + commits.len()) * OVERHEAD;
        Self(RwLock::new(Contents { versions, commits, weight }))
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.0.read().weight
    }
}
