//! Who hears of changes of state.

use parking_lot::Mutex;
use ractor::{ActorRef, Message};
use tokio::sync::broadcast;

use crate::status::LifecycleEvent;

/// How many events a receiver may fall behind before it misses some.
const BACKLOG: usize = 4096;

/// Gives an actor one event, and says whether that actor still runs.
type Subscriber = Box<dyn Fn(&LifecycleEvent) -> bool + Send>;

pub(crate) struct Events {
    channel: broadcast::Sender<LifecycleEvent>,
    actors: Mutex<Vec<Subscriber>>,
}

impl Events {
    pub fn new() -> Self {
        Self { channel: broadcast::Sender::new(BACKLOG), actors: Mutex::default() }
    }

    pub fn receiver(&self) -> broadcast::Receiver<LifecycleEvent> {
        self.channel.subscribe()
    }

    pub fn subscribe<M: Message + From<LifecycleEvent>>(&self, actor: ActorRef<M>) {
        self.actors.lock().push(Box::new(move |event| actor.cast(event.clone().into()).is_ok()));
    }

    pub fn announce(&self, event: LifecycleEvent) {
        tracing::debug!(branch = %event.target, state = %event.state, "changed state");
        self.actors.lock().retain(|deliver| deliver(&event));
        // Nobody need be listening.
        let _ = self.channel.send(event);
    }
}
