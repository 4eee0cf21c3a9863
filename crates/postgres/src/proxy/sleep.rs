//! Letting a branch sleep under idle connections.
//!
//! A connection that has run something holds its branch awake. Once the whole branch has been quiet for a moment, the
//! state of each is captured, and those that can migrate let go. So a busy branch pays for no capture.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_writer::{ActivityExt, EngineContextExt};
use tokio::time::sleep;

use super::Shared;

/// How long a branch must have had no work before its connections are looked at.
const QUIET_TIME: Duration = Duration::from_secs(1);

impl Shared {
    /// It never returns.
    pub(super) async fn release_idle_connections(&self) {
        let reports = self.context.activity.reports();
        loop {
            self.sessions_changed.notified().await;
            loop {
                self.show_pins();
                let uses = reports.borrow().uses;
                sleep(QUIET_TIME).await;
                let now = reports.borrow().clone();
                if now.uses == uses && now.work == 0 {
                    break;
                }
            }
            self.capture_states().await;
            self.show_pins();
        }
    }

    /// Captures the state of each idle connection that has run something since its last capture.
    pub(super) async fn capture_states(&self) {
        futures::future::join_all(self.sessions().iter().map(|session| session.capture_state())).await;
    }

    pub(super) fn show_pins(&self) {
        let mut counts = BTreeMap::new();
        for pin in self.sessions().iter().filter_map(|session| session.state.lock().pin) {
            *counts.entry(pin).or_default() += 1;
        }
        self.context.show_pins(counts.into_iter().collect());
    }
}
