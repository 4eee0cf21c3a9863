//! What a writer's reports mean for its [`handoff`], which is a machine within the instance's.

use super::effect::Effect;
use super::event::{Observation, Seen};
use super::state::Writer;
use crate::handoff::{self, Event};

impl Writer {
    /// `is_stop_asked` says that a caller waits for the branch to stop.
    pub(super) fn observe(
        &mut self,
        observation: &Observation,
        is_stop_asked: bool,
        effects: &mut Vec<Effect>,
    ) {
        let Observation { is_ours, handed_over, is_autoscaled, .. } = *observation;
        if self.is_autoscaled != is_autoscaled && !matches!(observation.seen, Seen::Ended(_)) {
            self.is_autoscaled = is_autoscaled;
            effects.push(Effect::Autoscale(is_autoscaled));
        }
        let is_offered = matches!(self.handoff, handoff::State::Offered(_) | handoff::State::Frozen(_));
        let events = match observation.seen {
            Seen::Busy | Seen::Quiet { .. } | Seen::Frozen if is_offered && !is_ours => {
                vec![Event::Failed, self.need(observation)]
            }
            Seen::Busy | Seen::Quiet { .. } => vec![Event::Thawed, self.need(observation)],
            Seen::Frozen if is_ours => vec![Event::Frozen],
            Seen::Frozen => vec![],
            // A stop of the branch ends the handoff, and the next wake has the new profile.
            Seen::Draining | Seen::Closing | Seen::Ended(_) if is_stop_asked || !handed_over || !is_ours => {
                vec![Event::Ended]
            }
            Seen::Draining | Seen::Closing => vec![Event::Closing],
            Seen::Ended(_) => vec![Event::HandedOver],
        };
        for event in events {
            self.step_handoff(event, effects);
        }
    }

    fn need(&self, observation: &Observation) -> Event {
        let profile = || observation.next_profile.clone();
        if self.must_move || (observation.is_resized && self.is_own) {
            Event::Need(profile())
        } else if observation.is_resized {
            Event::OthersNeed(profile())
        } else {
            Event::NoNeed
        }
    }

    pub(super) fn set_must_move(&mut self, must_move: bool, effects: &mut Vec<Effect>) {
        self.must_move = must_move;
        if must_move {
            effects.push(Effect::SetMoveTimer);
        }
        effects.push(Effect::Look);
    }

    /// The writer is looked at again, since it may have gone on while the step was under way.
    pub(super) fn handoff_stepped(&mut self, event: Event, effects: &mut Vec<Effect>) {
        self.step_handoff(event, effects);
        effects.push(Effect::Look);
    }

    pub(super) fn step_handoff(&mut self, event: Event, effects: &mut Vec<Effect>) {
        let (next, handoff_effects) = handoff::step(self.handoff.clone(), event);
        self.handoff = next;
        for effect in handoff_effects {
            // Its clients are frozen, so a writer that comes from another host does not wait for a room.
            if effect == handoff::Effect::Promote {
                effects.push(Effect::TakeRoom);
            }
            effects.push(Effect::Handoff(effect));
        }
    }
}
