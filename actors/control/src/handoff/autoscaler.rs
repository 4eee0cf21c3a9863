//! Choosing a branch's profile from its load: up quickly, and down slowly.
//!
//! Load is the cores that the engine kept busy. A profile is outgrown at 80% of its CPU, and chosen only if the load
//! is at most half of it. The gap between the two keeps a steady load from flapping.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::Chore;
use dormouse_wire::Result;
use dormouse_writer::Profile;
use tokio::time::{Instant, sleep, timeout};

use crate::WriterHandle;
use crate::context::Context;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Load is judged over this many samples, so one spike counts for little.
const WINDOW: usize = 3;
const OUTGROWN: f64 = 0.8;
const FITS: f64 = 0.5;

/// The load of one writer.
#[derive(Default)]
struct Gauge {
    recent: VecDeque<f64>,
    /// For each profile that is allowed, for how long it would have done.
    slack: Vec<Duration>,
}

impl Gauge {
    /// Takes the `load` of the last `period`, and gives the profile to change to, if any.
    fn observe<'a>(
        &mut self,
        (load, period): (f64, Duration),
        current: &Profile,
        allowed: &'a [Profile],
        down_after: Duration,
    ) -> Option<&'a Profile> {
        self.recent.push_back(load);
        self.recent.drain(..self.recent.len().saturating_sub(WINDOW));
        let cores = |profile: &Profile| f64::from(profile.cpu_millis) / 1000.0;
        let fitting = |load: f64| allowed.iter().find(|it| load <= FITS * cores(it)).or(allowed.last());
        let mean = self.recent.iter().sum::<f64>() / self.recent.len() as f64;
        self.slack.resize(allowed.len(), Duration::ZERO);
        for (slack, profile) in self.slack.iter_mut().zip(allowed) {
            *slack = if mean <= FITS * cores(profile) { *slack + period } else { Duration::ZERO };
        }
        if self.recent.len() == WINDOW && self.recent.iter().all(|load| *load > OUTGROWN * cores(current)) {
            // The first sample may be from before the load had fully come.
            return fitting(self.recent.iter().copied().fold(0.0, f64::max))
                .filter(|it| cores(it) > cores(current));
        }
        let smaller = || allowed.iter().zip(&self.slack).filter(|(it, _)| cores(it) < cores(current));
        let longest = smaller()
            .map(|(_, slack)| *slack)
            .max()
            .filter(|longest| !longest.is_zero() && *longest >= down_after)?;
        // A load that has ended fits the smallest a window later than the rest, and that is no reason for two steps.
        smaller()
            .find(|(_, slack)| !slack.is_zero() && **slack + WINDOW as u32 * period >= longest)
            .map(|(it, _)| it)
    }
}

/// Records the profile that the writer's load calls for, which makes the need for a handoff. It never returns.
pub(crate) async fn run(context: Arc<Context>, writer: Arc<dyn WriterHandle>) {
    let (mut gauge, mut last, options) = (Gauge::default(), None, &context.options);
    loop {
        sleep(SAMPLE_EVERY).await;
        let busy = timeout(SAMPLE_EVERY, writer.busy_time()).await.ok().flatten();
        let now = busy.map(|busy| (Instant::now(), busy));
        let Some(((then, before), (now, busy))) = std::mem::replace(&mut last, now).zip(now) else {
            continue;
        };
        let standing = writer.reports().borrow().standing.clone();
        let tuning = &standing.settings.tuning;
        let (Ok(current), Ok(allowed)) =
            (options.profiles.get(&standing.profile), options.profiles.within(tuning))
        else {
            continue;
        };
        let sample = (busy.saturating_sub(before).div_duration_f64(now - then), now - then);
        let chosen = gauge.observe(sample, current, allowed, options.scale_down_delay);
        // It goes on measuring through a handoff and its cooldown, but decides nothing.
        if let Some(chosen) =
            chosen.filter(|_| standing.intent.is_none() && options.profiles.of(tuning) == current)
        {
            let target = &writer.info().target;
            tracing::info!(%target, load = sample.0, "scaling from {} to {}", current.name, chosen.name);
            let scaled = async {
                record(&context, &*writer, &chosen.name).await.and(writer.perform(Chore::Reread).await)
            };
            if let Err(error) = scaled.await {
                tracing::warn!(%target, %error, "the branch was not scaled");
            }
        }
    }
}

/// Stores the branch's next profile, unless its settings have changed since the writer last reported them.
pub(crate) async fn record(context: &Context, writer: &dyn WriterHandle, profile: &str) -> Result<()> {
    let seen = writer.reports().borrow().standing.settings.clone();
    let change = |settings: &mut dormouse_store::Settings| {
        if settings.tuning == seen.tuning {
            settings.tuning.profile = Some(profile.to_owned());
        }
        Ok(())
    };
    Ok(context.options.store.update_settings(&writer.info().target, change).await.map(drop)?)
}

#[cfg(test)]
mod tests {
    use dormouse_writer::Profiles;

    use super::*;

    /// The second at which each change is chosen, for loads that last so many seconds.
    fn changes(loads: &[(f64, usize)]) -> Vec<String> {
        let (profiles, mut gauge, mut changes) = (Profiles::default(), Gauge::default(), Vec::new());
        let mut current = &profiles.all()[0];
        for (second, load) in loads.iter().flat_map(|(load, seconds)| vec![*load; *seconds]).enumerate() {
            if let Some(chosen) =
                gauge.observe((load, SAMPLE_EVERY), current, profiles.all(), 60 * SAMPLE_EVERY)
            {
                changes.push(format!("{} at {}", chosen.name, second + 1));
                (current, gauge) = (chosen, Gauge::default());
            }
        }
        changes
    }

    #[test]
    fn a_step_scales_up_once_and_down_once() {
        assert_eq!(changes(&[(0.1, 10), (0.9, 100), (0.0, 200)]), ["medium at 13", "small at 172"]);
        assert_eq!(changes(&[(0.5, 1), (3.0, 100), (0.0, 200)]), ["large at 3", "small at 162"]);
    }

    #[test]
    fn neither_a_spike_nor_a_load_at_a_threshold_flaps() {
        assert_eq!(changes(&[(9.0, 2), (0.0, 1)].repeat(200)), [] as [&str; 0]);
        assert_eq!(changes(&[(0.41, 5), (0.3, 100)].repeat(20)), ["medium at 3"]);
        assert_eq!(changes(&[(0.9, 5), (0.0, 50)].repeat(20)), ["medium at 3"]);
    }
}
