//! Making one layer out of several, without the versions that nobody can read any more.

use std::sync::Arc;

use dormouse_core::Timestamp;

use super::{Builder, Layer, Versions};
use crate::Result;
use crate::record::{LayerRef, Point};

/// How much history a merge must keep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Horizon {
    /// Nothing before this can be read already.
    pub oldest: Point,
    /// The state at this time, and each one since, must stay readable.
    pub cutoff: Timestamp,
}

/// Merges adjacent `layers`, newest first, and returns the result and the earliest state that it can show.
///
/// `bottom` says that no layer lies below them, so that the result is an image, which needs no removals.
pub(crate) async fn merge(
    mut builder: Builder,
    layers: &[Arc<Layer>],
    bottom: bool,
    Horizon { mut oldest, cutoff }: Horizon,
) -> Result<(LayerRef, Point)> {
    let newest = layers[0].reference.last;
    let first = layers[layers.len() - 1].reference.first;
    let mut commits: Vec<Point> = Vec::new();
    for layer in layers.iter().rev() {
        let last = layer.reference.last;
        if last.lsn <= oldest.lsn {
            continue;
        }
        for commit in if last.time <= cutoff { vec![last] } else { layer.commits().await? } {
            match commit {
                _ if commit.lsn <= oldest.lsn => {}
                _ if commits.last().is_some_and(|last| last.lsn >= commit.lsn) => {
                    return Err(layer.out_of_order());
                }
                _ if commit.time <= cutoff => oldest = commit,
                _ => commits.push(commit),
            }
        }
    }

    let mut versions = Versions::of(layers, oldest.lsn).await?;
    // The key whose version as of `oldest` has gone by. Its older versions are dropped.
    let mut settled = None;
    while let Some(version) = versions.next().await? {
        if settled == Some(version.key) {
            continue;
        }
        if version.lsn <= oldest.lsn {
            settled = Some(version.key);
            if bottom && version.value.is_none() {
                continue;
            }
        }
        builder.push(&version).await?;
    }
    Ok((builder.finish(first, newest, commits).await?, oldest))
}
