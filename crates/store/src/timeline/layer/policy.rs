//! Which layers to merge. Each function takes layers newest first, and picks adjacent ones.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use dormouse_core::{BranchName, Timestamp};

use super::{Body, Layer};
use crate::record::{LayerRef, Manifest};

/// A writer does not leave more layers of its own than this behind, which bounds a wake, a read and the record.
pub const MAX_LAYERS: usize = 12;
/// The same, together with those that it has inherited. So a branch has room beside a parent's layers, and copies none.
const MAX_LAYERS_IN_ALL: usize = 2 * MAX_LAYERS;
/// Merging fewer layers than this would rewrite the same bytes too often.
const MIN_MERGE: usize = 4;
/// A layer smaller than this costs as much to fetch as one of this size.
const SMALL_BYTES: u64 = 32 << 10;
/// A merge copies no more than this of what a branch has inherited, unless the layers would be too many.
const MAX_COPIED_BYTES: u64 = 8 * SMALL_BYTES;
/// A layer larger than this costs more to upload again than its place in the list is worth, while there are places left.
const LARGE_BYTES: u64 = 32 << 20;

/// The newest layers of `branch`, as far down as the last that is no larger than all those above it together.
///
/// So sizes double down the list, and each byte is rewritten a logarithmic number of times. Inherited layers stay
/// shared, however much the branch writes, and large ones stay until the branch has its most layers.
pub(crate) fn tiered(layers: &[LayerRef], branch: &BranchName) -> Option<Range<usize>> {
    tiered_sizes(&sizes(layers), own_count(layers, branch))
}

fn sizes(layers: &[LayerRef]) -> Vec<u64> {
    layers.iter().map(|layer| layer.size).collect()
}

fn own_count(layers: &[LayerRef], branch: &BranchName) -> usize {
    layers.iter().take_while(|layer| layer.extent.home.branch == *branch).count()
}

/// [`tiered`] by sizes, of which the first `own` are not inherited.
fn tiered_sizes(sizes: &[u64], own: usize) -> Option<Range<usize>> {
    let sum = |sizes: &[u64]| sizes.iter().copied().fold(0, u64::saturating_add);
    let mut above = 0;
    let mut end = 0;
    for (number, size) in sizes.iter().map(|size| (*size).max(SMALL_BYTES)).enumerate() {
        let copies_much = number >= own && sum(&sizes[own..=number]) > MAX_COPIED_BYTES;
        let can_wait = size > LARGE_BYTES && own < MAX_LAYERS;
        if copies_much || can_wait {
            break;
        }
        if size <= above {
            end = number + 1;
        }
        above = above.saturating_add(size);
    }
    (end >= MIN_MERGE).then_some(0..end).or_else(|| crowded_sizes(sizes, own))
}

/// The cheapest merge that brings the count of layers within its bounds.
pub(crate) fn crowded(layers: &[LayerRef], branch: &BranchName) -> Option<Range<usize>> {
    crowded_sizes(&sizes(layers), own_count(layers, branch))
}

fn crowded_sizes(sizes: &[u64], own: usize) -> Option<Range<usize>> {
    let has_inherited_many = sizes.len() - own > MAX_LAYERS_IN_ALL - MAX_LAYERS;
    if has_inherited_many { cheapest(sizes, MAX_LAYERS_IN_ALL) } else { cheapest(&sizes[..own], MAX_LAYERS) }
}

/// The cheapest merge that leaves `most` layers, if there are more.
fn cheapest(sizes: &[u64], most: usize) -> Option<Range<usize>> {
    let width = sizes.len().checked_sub(most).filter(|excess| *excess > 0)? + 1;
    let (start, _) = sizes.windows(width).enumerate().min_by_key(|(_, run)| run.iter().sum::<u64>())?;
    Some(start..start + width)
}

/// The layers whose history ended by `cutoff`, if merging them would free a quarter of their size.
///
/// Another branch's layers are left shared, unless `branch` can read next to nothing of them.
pub(crate) fn wasteful(
    layers: &[Arc<Layer>],
    branch: &BranchName,
    cutoff: Timestamp,
) -> Option<Range<usize>> {
    let start = layers.iter().position(|layer| layer.reference.last.time <= cutoff)?;
    let mut end = start;
    let mut size = 0.0;
    let mut live = 0.0;
    let mut hidden: Vec<RangeInclusive<u64>> = Vec::new();
    for layer in &layers[start..] {
        let layer_size = layer.reference.size as f64;
        let layer_live = match &layer.body {
            Body::Entries(_) => layer_size,
            Body::Stored(stored) => {
                let index = &stored.index;
                let before = count(&hidden);
                hidden = union(hidden, &index.keys);
                let shown = (count(&hidden) - before) / count(&index.keys).max(1.0);
                // The indexes are counted as live, or a tiny layer would be rewritten for ever.
                shown * (index.top_bytes() + index.data_start + 1) as f64
                    + if index.keys.is_empty() { layer_size } else { 0.0 }
            }
        };
        if layer.reference.extent.home.branch != *branch && layer_live > layer_size / 10.0 {
            break;
        }
        end += 1;
        size += layer_size;
        live += layer_live;
    }
    (end > start && live <= 0.75 * size).then_some(start..end)
}

/// All of `branch`'s own layers, if they may hold a version that was replaced before `cutoff`.
pub(crate) fn with_any_expired(
    manifest: &Manifest,
    branch: &BranchName,
    cutoff: Timestamp,
) -> Option<Range<usize>> {
    let own = own_count(&manifest.layers, branch);
    let has_history = own > 1 || (own == 1 && manifest.oldest.lsn < manifest.flushed.lsn);
    (has_history && manifest.oldest.time <= cutoff).then_some(0..own)
}

fn count(runs: &[RangeInclusive<u64>]) -> f64 {
    runs.iter().map(|run| (run.end() - run.start()) as f64 + 1.0).sum()
}

fn union(mut runs: Vec<RangeInclusive<u64>>, more: &[RangeInclusive<u64>]) -> Vec<RangeInclusive<u64>> {
    runs.extend_from_slice(more);
    runs.sort_by_key(|run| *run.start());
    runs.dedup_by(|next, kept| {
        let overlaps = next.start() <= kept.end();
        if overlaps {
            *kept = *kept.start()..=*kept.end().max(next.end());
        }
        overlaps
    });
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_history_keeps_few_layers_and_rewrites_each_byte_few_times() {
        let mut sizes = Vec::new();
        let mut rewritten = 0;
        for _ in 0..100_000 {
            sizes.insert(0, 1 << 20);
            while let Some(run) = tiered_sizes(&sizes, sizes.len()) {
                let merged: u64 = sizes[run.clone()].iter().sum();
                rewritten += merged;
                sizes.splice(run, [merged]);
            }
            assert!(sizes.len() <= MAX_LAYERS);
        }
        assert!(rewritten / sizes.iter().sum::<u64>() <= 16);
    }

    #[test]
    fn a_branch_that_has_written_much_merges_only_its_own_layers() {
        assert_eq!(tiered_sizes(&[8, 8, 8, 8, 1, 2, 4, 400].map(|size| size << 20), 4), Some(0..4));
        assert_eq!(tiered_sizes(&[8, 1, 2, 4, 400].map(|size| size << 20), 1), None);
    }

    #[test]
    fn a_branch_of_a_parent_with_the_most_layers_copies_none_of_them() {
        let with_own = |own| [vec![100; own], vec![40 << 20; MAX_LAYERS]].concat();
        assert_eq!(crowded_sizes(&with_own(MAX_LAYERS), MAX_LAYERS), None);
        assert_eq!(crowded_sizes(&with_own(MAX_LAYERS + 2), MAX_LAYERS + 2), Some(0..3));
        assert_eq!(crowded_sizes(&with_own(MAX_LAYERS + 1), 1), Some(0..2));
    }

    #[test]
    fn the_layers_of_a_load_are_merged_only_once_there_are_too_many() {
        let loaded = |count| [vec![100; 2], vec![200 << 20; count]].concat();
        assert_eq!(tiered_sizes(&loaded(MAX_LAYERS - 3), MAX_LAYERS - 1), None);
        assert_eq!(tiered_sizes(&loaded(MAX_LAYERS - 2), MAX_LAYERS), Some(0..MAX_LAYERS));
    }

    #[test]
    fn small_writes_leave_a_large_seed_alone() {
        assert_eq!(tiered_sizes(&[100, 100, 100, 100, 200 << 20], 4), Some(0..4));
        assert_eq!(tiered_sizes(&[100, 100, 100, 200 << 20], 3), None);
    }
}
