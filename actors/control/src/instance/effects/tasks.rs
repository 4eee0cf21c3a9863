//! An instance's tasks. It has at most one of each kind, and hears only from those that it has not cancelled.

use dormouse_writer::Tasks;
use ractor::ActorRef;
use tokio::task::AbortHandle;

use crate::instance::actor::{InstanceMsg, Internal, Outcome, Tag};
use crate::instance::machine::Event;

/// A kind of task.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    /// A step of a warm, the watch on a writer, or a reclaim.
    Step,
    /// The warm's deadline, or the idle timeout.
    Timer,
    /// The hold that is taken for handles on earlier writers.
    Holds,
    /// A step or the timer of a handoff.
    Handoff,
    MoveTimer,
    Autoscaler,
}

const LANES: usize = Lane::Autoscaler as usize + 1;

pub(in crate::instance) struct TaggedTasks {
    tasks: Tasks<InstanceMsg>,
    running: [Option<(Tag, AbortHandle)>; LANES],
    last_tag: Tag,
}

/// How a task speaks to its actor before it ends.
#[derive(Clone)]
pub(super) struct Reporter {
    actor: ActorRef<InstanceMsg>,
    tag: Tag,
}

impl Reporter {
    pub fn send(&self, outcome: Outcome) {
        // If the actor is gone, its supervisor reclaims the writer.
        let _ = self.actor.cast(Internal::FromTask(self.tag, outcome).into());
    }
}

impl TaggedTasks {
    pub(super) fn new(actor: ActorRef<InstanceMsg>) -> Self {
        Self { tasks: Tasks::new(actor), running: Default::default(), last_tag: 0 }
    }

    pub(super) fn actor(&self) -> &ActorRef<InstanceMsg> {
        self.tasks.actor()
    }

    /// An abort may come too late to stop a message, so each is checked with this.
    pub fn is_current(&self, tag: Tag) -> bool {
        self.running.iter().flatten().any(|(current, _)| *current == tag)
    }

    pub(super) fn cancel(&mut self, lane: Lane) {
        if let Some((_, task)) = self.running[lane as usize].take() {
            task.abort();
        }
    }

    /// Runs `work` in place of the lane's task, and sends the actor its outcome, if it has one.
    pub(super) fn start<F>(&mut self, lane: Lane, work: impl FnOnce(Reporter) -> F)
    where
        F: Future<Output: Into<Option<Outcome>>> + Send + 'static,
    {
        self.cancel(lane);
        self.last_tag += 1;
        let tag = self.last_tag;
        let work = work(Reporter { actor: self.actor().clone(), tag });
        let task = self.tasks.spawn(async move {
            let outcome: Option<Outcome> = work.await.into();
            outcome.map(|outcome| InstanceMsg::from(Internal::FromTask(tag, outcome)))
        });
        self.running[lane as usize] = Some((tag, task));
    }

    /// Sends the actor `event` after `wait`.
    pub(super) fn after(
        &mut self,
        lane: Lane,
        wait: impl Future<Output = ()> + Send + 'static,
        event: Event,
    ) {
        self.start(lane, |_| async move {
            wait.await;
            Outcome::Event(event)
        });
    }
}
