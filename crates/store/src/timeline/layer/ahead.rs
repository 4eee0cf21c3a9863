//! Noticing scans of a layer's top, and which chunks to fetch before they get there.

use std::ops::Range;

/// How many scans of one layer are followed at once.
const SCANS: usize = 4;
/// A scan that finds its chunks cached reports only at each multiple of this.
pub(super) const STRIDE: usize = 16;
/// The most chunks that one request fetches.
pub(super) const STRIPE: usize = 32;
/// The most chunks that are fetched ahead of one scan.
pub(super) const MAX_WINDOW: usize = 512;

#[derive(Clone, Copy)]
struct Scan {
    /// The chunk that it last reported.
    at: usize,
    /// The chunks before this have been asked for.
    end: usize,
    window: usize,
}

/// The latest first.
#[derive(Default)]
pub(super) struct Scans(Vec<Scan>);

impl Scans {
    /// The chunks to fetch for a read that lacks chunk `number`: four times as many as last time, if it
    /// continues a scan. That may have skipped chunks that were cached already.
    pub fn missed(&mut self, number: usize, most: usize) -> Range<usize> {
        let continues = |scan: &Scan| number > scan.at && number <= scan.end + scan.window / 4;
        let earlier = self.0.iter().position(continues).map(|found| self.0.remove(found));
        let window = earlier.map_or(1, |scan| match number < scan.end {
            // What was fetched for it has gone from the cache, or never came.
            true => (scan.window / 2).max(1),
            false => (scan.window * 4).min(most),
        });
        self.0.truncate(SCANS - 1);
        self.0.insert(0, Scan { at: number, end: number + window, window });
        number..number + window
    }

    /// The chunks to fetch now that a read has come to chunk `number`, which is a multiple of [`STRIDE`].
    pub fn reached(&mut self, number: usize, most: usize) -> Range<usize> {
        let is_its_next = |scan: &&mut Scan| {
            scan.window >= STRIDE && number > scan.at && number <= (scan.at + 2 * STRIDE).min(scan.end)
        };
        let Some(scan) = self.0.iter_mut().find(is_its_next) else { return 0..0 };
        scan.at = number;
        scan.window = (scan.window * 2).min(most);
        // Whole stripes, so that there are few requests.
        let room = (number + scan.window).saturating_sub(scan.end);
        let start = scan.end;
        scan.end += room - room % STRIPE.min(scan.window / 2).max(1);
        start..scan.end
    }
}
