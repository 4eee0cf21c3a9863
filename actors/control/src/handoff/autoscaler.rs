//! Choosing a branch's profile from its load: up quickly, and down slowly.
//!
//! Load is the cores that the engine kept busy. A profile is outgrown at 80% of its CPU, and chosen only if the load
//! is at most half of it. The gap between the two keeps a steady load from flapping.

use std::collections::VecDeque;
use std::time::Duration;

use dormouse_core::Result;
use dormouse_link::ControlRequest;
use dormouse_store::StoreExt;
use dormouse_writer::Profile;
use tokio::time::{Instant, sleep, timeout};

use crate::launcher::WriterHandle;
use crate::options::SupervisorOptions;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Load is judged over this many samples, so one spike counts for little.
const WINDOW: usize = 3;
const OUTGROWN: f64 = 0.8;
const FITS: f64 = 0.5;

/// An engine's busy time, as it was at one moment.
#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    busy: Duration,
}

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
        load: f64,
        period: Duration,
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
        // A load that has ended fits the smallest a window later than the others, and that is no reason for two steps.
        smaller()
            .find(|(_, slack)| !slack.is_zero() && **slack + WINDOW as u32 * period >= longest)
            .map(|(it, _)| it)
    }
}

/// Records the profile that the writer's load calls for, which makes the need for a handoff. It never returns.
pub(crate) async fn run(options: &SupervisorOptions, writer: &dyn WriterHandle) {
    let mut gauge = Gauge::default();
    let mut last: Option<Reading> = None;
    loop {
        sleep(SAMPLE_EVERY).await;
        let busy = timeout(SAMPLE_EVERY, writer.busy_time()).await.ok().flatten();
        let reading = busy.map(|busy| Reading { at: Instant::now(), busy });
        let previous = std::mem::replace(&mut last, reading);
        let (Some(before), Some(now)) = (previous, reading) else { continue };
        let period = now.at - before.at;
        let load = now.busy.saturating_sub(before.busy).div_duration_f64(period);

        let state = writer.reports().borrow().state.clone();
        let tuning = &state.settings.tuning;
        let Ok(current) = options.profiles.get(&state.profile) else { continue };
        let Ok(allowed) = options.profiles.within(tuning) else { continue };
        let Some(chosen) = gauge.observe(load, period, current, allowed, options.scale_down_delay) else {
            continue;
        };
        // It goes on measuring through a handoff and its cooldown, but decides nothing.
        if state.intent.is_some() || options.profiles.of(tuning) != current {
            continue;
        }
        let target = &writer.info().target;
        tracing::info!(%target, load, "scaling from {} to {}", current.name, chosen.name);
        let recorded = record(options, writer, &chosen.name).await;
        // Also after an error, since the write may have landed.
        let reread = writer.perform(ControlRequest::Reread).await;
        if let Err(error) = recorded.and(reread) {
            tracing::warn!(%target, %error, "the branch was not scaled");
        }
    }
}

/// Stores the smallest profile that the branch may have, unless it has that.
pub(crate) async fn shrink(options: &SupervisorOptions, writer: &dyn WriterHandle) -> Result<()> {
    let settings = writer.reports().borrow().state.settings.clone();
    match options.profiles.within(&settings.tuning)? {
        [least, ..] if options.profiles.of(&settings.tuning) != least => {
            record(options, writer, &least.name).await
        }
        _ => Ok(()),
    }
}

/// Stores the branch's next profile, unless its settings have changed since the writer last reported them.
async fn record(options: &SupervisorOptions, writer: &dyn WriterHandle, profile: &str) -> Result<()> {
    let seen = writer.reports().borrow().state.settings.clone();
    let change = |settings: &mut dormouse_store::Settings| {
        if settings.tuning == seen.tuning {
            settings.tuning.profile = Some(profile.to_owned());
        }
        Ok(())
    };
    Ok(options.store.catalog().update_settings(&writer.info().target, change).await.map(drop)?)
}

#[cfg(test)]
mod tests {
    use dormouse_writer::Profiles;

    use super::*;

    /// The second at which each change is chosen, for loads that last so many seconds.
    fn changes(loads: &[(f64, usize)]) -> Vec<String> {
        let profiles = Profiles::default();
        let mut gauge = Gauge::default();
        let mut changes = Vec::new();
        let mut current = &profiles.all()[0];
        for (second, load) in loads.iter().flat_map(|(load, seconds)| vec![*load; *seconds]).enumerate() {
            if let Some(chosen) =
                gauge.observe(load, SAMPLE_EVERY, current, profiles.all(), 60 * SAMPLE_EVERY)
            {
                changes.push(format!("{} at {}", chosen.name, second + 1));
                current = chosen;
                gauge = Gauge::default();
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
