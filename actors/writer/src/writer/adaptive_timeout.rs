//! The idle timeout that a branch's recent gaps between uses call for.

use std::time::Duration;

use dormouse_core::{Timestamp, millis};
use dormouse_store::IdleHistory;

/// How many gaps are kept.
const MAX_GAPS: usize = 32;
/// How many gaps it takes to choose a timeout.
const MIN_GAPS: usize = 3;

/// Notes a use that follows a gap. A gap within the `least` timeout has no bearing on the choice.
pub(super) fn begin_use(history: &mut IdleHistory, now: Timestamp, least: Duration) {
    let gap = history.last_used.replace(now).map(|last| now.since(last));
    history.recent_ms.extend(gap.filter(|gap| *gap > least).map(millis));
    let excess = history.recent_ms.len().saturating_sub(MAX_GAPS);
    history.recent_ms.drain(..excess);
}

/// The timeout that would have cost least over these gaps, if a cold start costs as much as the `most` time awake.
/// None until there are enough gaps.
pub(super) fn choose(history: &IdleHistory, least: Duration, most: Duration) -> Option<Duration> {
    let gaps = &history.recent_ms;
    if gaps.len() < MIN_GAPS {
        return None;
    }
    let least = millis(least);
    let most = millis(most);
    // A quarter more than the gap that it is to cover, since the next will not be just the same.
    let timeout = |covered: u64| covered.saturating_add(covered / 4).min(most).max(least);
    let cost = |covered: u64| -> u128 {
        let missed = timeout(covered).saturating_add(most);
        gaps.iter().map(|&gap| u128::from(if gap <= covered { gap } else { missed })).sum()
    };
    let choices = gaps.iter().copied().filter(|gap| *gap <= most).chain([0]);
    let best = choices.min_by_key(|&covered| (cost(covered), covered))?;
    Some(Duration::from_millis(timeout(best)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_covers_the_gaps_that_are_worth_it() {
        let least = Duration::from_secs(5);
        let most = Duration::from_secs(900);
        for (seconds, expected) in [
            (&[1, 2, 3, 300, 300][..], None),
            (&[300, 290, 320], Some(400)),
            (&[7000, 3000, 9000, 20_000], Some(5)),
            (&[20, 40, 9000, 8, 16, 9000], Some(50)),
            (&[800, 850, 880], Some(900)),
            (&[[300; 32], [9000; 32]].concat(), Some(5)),
        ] {
            let mut history = IdleHistory::default();
            let mut now = Timestamp::from_millis(0);
            for gap in [0].iter().chain(seconds) {
                now = now.plus(Duration::from_secs(*gap));
                begin_use(&mut history, now, least);
            }
            assert_eq!(choose(&history, least, most), expected.map(Duration::from_secs), "{seconds:?}");
        }
    }
}
