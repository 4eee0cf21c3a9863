//! Following a writer's reports, and saying what the latest means.

use std::sync::Arc;
use std::time::Duration;

use dormouse_writer::{Phase, UseWatcher, watch};

use super::Runner;
use super::tasks::{Lane, Reporter};
use crate::instance::actor::Outcome;
use crate::instance::context::Context;
use crate::instance::machine::{Observation, Seen};
use crate::instance::view::View;
use crate::launcher::WriterHandle;

impl Runner {
    pub(super) fn watch(&mut self) {
        let context = self.context.clone();
        let writer = self.writer().clone();
        let view = self.view.clone();
        if let Some(holding) = context.holds.carry_to(&writer) {
            self.tasks.start(Lane::Holds, |_| async move {
                holding.await;
                None
            });
        }
        self.tasks.start(Lane::Step, |reporter| report_news(context, writer, view, reporter));
    }

    /// Reads the writer's latest report, which may be newer than the one that was announced.
    pub(in crate::instance) fn observe(&self) -> Observation {
        let writer = self.writer();
        let report = writer.reports().borrow().clone();
        let is_quiet = !report.is_busy() && self.quiet.is_some_and(|quiet| quiet.uses == report.uses);
        let state = &report.state;
        let tuning = &state.settings.tuning;
        let next_profile = &self.context.options.profiles.of(tuning).name;
        Observation {
            // A profile that this host lacks is no reason for a handoff.
            is_resized: tuning.profile.as_ref() == Some(next_profile) && *next_profile != state.profile,
            next_profile: next_profile.clone(),
            is_autoscaled: tuning.is_autoscaled(),
            is_ours: state.intent.as_ref().is_some_and(|(number, _)| Some(*number) == self.offer.number),
            handed_over: state.handed_over,
            is_held: writer.local_holds().borrow().holds > 0,
            seen: match report.phase {
                Phase::Open if is_quiet => Seen::Quiet { uses: report.uses },
                Phase::Open => Seen::Busy,
                Phase::Frozen => Seen::Frozen,
                Phase::Draining { forced: false } => Seen::Draining,
                Phase::Draining { forced: true } | Phase::Closing => Seen::Closing,
                Phase::Ended(exit) => Seen::Ended(exit),
            },
        }
    }
}

/// Tells the actor of each report that is news. A branch in steady use has none.
async fn report_news(
    context: Arc<Context>,
    writer: Arc<dyn WriterHandle>,
    view: watch::Sender<View>,
    reporter: Reporter,
) -> Option<Outcome> {
    let mut watcher = UseWatcher::new(writer.reports());
    let mut short_of_room = context.admission.is_short_of_room();
    let mut drain = context.drain.subscribe();
    loop {
        // A pause is news at once while idle branches are wanted for stopping, and never later than the idle timeout.
        let is_wanted = *short_of_room.borrow_and_update() | drain.borrow_and_update().since.is_some();
        let default = context.options.idle_timeout;
        let is_news = watcher
            .look(|report| if is_wanted { Duration::ZERO } else { report.state.idle_timeout(default) });
        // Listings show each pause, but nobody is woken for it.
        view.send_if_modified(|view| {
            if view.has_writer(&writer) {
                view.set_idle_since(watcher.idle_since());
            }
            false
        });
        if is_news {
            reporter.send(Outcome::Reported(watcher.quiet()));
        }
        let is_lingering = watcher.is_lingering();
        tokio::select! {
            biased;
            () = watcher.changed() => {}
            _ = short_of_room.changed(), if is_lingering => {}
            _ = drain.changed(), if is_lingering => {}
        }
    }
}
