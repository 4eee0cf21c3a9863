//! What an instance shows without being asked.

use std::sync::Arc;

use tokio::time::Instant;

use super::machine::State;
use crate::launcher::WriterHandle;
use crate::status::{LifecycleState, WakeCause};

/// What an instance shows without being asked.
#[derive(Clone, Default)]
pub(crate) struct View {
    /// None until its machine has left Cold.
    pub state: Option<LifecycleState>,
    pub writer: Option<Arc<dyn WriterHandle>>,
    /// Since when it has had that writer, if that is its own launcher's.
    pub own_since: Option<Instant>,
    /// When that writer's last use ended, if it is not in use.
    pub idle_since: Option<Instant>,
    /// The warm pool kept it from its last idle timeout.
    pub is_pooled: bool,
    pub woken_by: Option<WakeCause>,
    /// The profile of the candidate that is being promoted.
    pub successor: Option<String>,
    pub launching: bool,
    pub retired: bool,
}

impl View {
    pub(super) fn show(&mut self, state: &State, writer: Option<Arc<dyn WriterHandle>>) {
        if writer.is_none() {
            self.own_since = None;
            self.set_idle_since(None);
        }
        self.state = Some(state.lifecycle());
        self.writer = writer;
        self.woken_by = state.woken_by();
        self.successor = state.successor().map(str::to_owned);
        self.launching = state.is_launching();
    }

    pub(super) fn set_idle_since(&mut self, idle_since: Option<Instant>) {
        self.is_pooled &= self.idle_since == idle_since;
        self.idle_since = idle_since;
    }

    /// Its state at this moment. Between the queries of a branch in steady use, its machine stays Active.
    pub fn lifecycle(&self) -> LifecycleState {
        match self.state {
            Some(LifecycleState::Active) if self.idle_since.is_some() => LifecycleState::Idle,
            state => state.unwrap_or(LifecycleState::Cold),
        }
    }

    pub fn has_writer(&self, writer: &Arc<dyn WriterHandle>) -> bool {
        self.writer.as_ref().is_some_and(|own| Arc::ptr_eq(own, writer))
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.state, Some(LifecycleState::Active | LifecycleState::Idle))
    }
}
