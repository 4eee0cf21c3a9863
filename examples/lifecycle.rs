//! Testing a lifecycle with messages alone: no HTTP, and no waiting, because tokio's clock is paused.
//!
//! `cargo run --example lifecycle`

use std::sync::Arc;
use std::time::Duration;

use dormouse::actors::control::{
    InProcessLauncher, InstanceMsg, StopMode, Supervisor, SupervisorMsg, SupervisorOptions, Waiter,
};
use dormouse::actors::store::{Backend, Options, Store};
use dormouse::actors::writer::{Engines, WriterOptions};
use dormouse::engine::{Engine, EngineContext, RunningEngine, async_trait};
use dormouse::{BranchRef, LifecycleState, WakeCause};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

/// An engine that takes two seconds to start, and then does nothing.
struct Slow;

#[async_trait]
impl Engine for Slow {
    fn kind(&self) -> &str {
        "slow"
    }

    async fn start(&self, _: EngineContext) -> dormouse::Result<Arc<dyn RunningEngine>> {
        sleep(Duration::from_secs(2)).await;
        Ok(Arc::new(Self))
    }
}

impl RunningEngine for Slow {}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = Store::open(Backend::from_url("memory://")?, Options::default()).await?;
    let target: BranchRef = "shop".parse()?;
    store.create_database(&target.db, "slow").await?;
    let launcher =
        InProcessLauncher::new(WriterOptions::new(store.clone(), Engines::default().with(Arc::new(Slow))));
    let mut options = SupervisorOptions::new(store, Arc::new(launcher));
    options.idle_timeout = Duration::from_secs(600);
    let supervisor = Supervisor::spawn(options).await?;

    let began = Instant::now();
    let mut events = supervisor.events();
    let mut expect = async |state: LifecycleState, second: u64| {
        let event = events.recv().await.expect("the supervisor runs");
        println!("{:>4} s  {}", began.elapsed().as_secs(), event.state);
        assert_eq!((event.state, began.elapsed().as_secs()), (state, second));
    };
    let actor = supervisor.actor(&target).await?;
    let start = || {
        let (reply, answer) = oneshot::channel();
        actor.cast(InstanceMsg::Start(Waiter::new(WakeCause::Start), reply.into())).expect("the actor runs");
        async { answer.await.expect("the actor answers").expect("it has not retired") }
    };

    // Two starts in one mailbox share one warm.
    let first = start();
    let second = start();
    expect(LifecycleState::Warming, 0).await;
    expect(LifecycleState::Active, 2).await;
    let first = first.await?;
    let second = second.await?;
    assert_eq!((first.epoch(), first.coalesced(), second.coalesced()), (second.epoch(), false, true));

    // A stop waits for the holds, and a start meanwhile cancels it.
    let (reply, stopped) = oneshot::channel();
    actor.cast(InstanceMsg::Stop(StopMode::Gentle, reply.into())).expect("the actor runs");
    expect(LifecycleState::Stopping, 2).await;
    let third = start().await?;
    expect(LifecycleState::Active, 2).await;
    assert_eq!(stopped.await?, LifecycleState::Active);

    // With no holds it idles, sleeps, and leaves no actor behind.
    drop((first, second, third));
    expect(LifecycleState::Idle, 2).await;
    expect(LifecycleState::Stopping, 602).await;
    expect(LifecycleState::Cold, 602).await;
    sleep(Duration::from_secs(1)).await;
    let (reply, actors) = oneshot::channel();
    supervisor.supervisor_actor().cast(SupervisorMsg::Count(reply.into())).expect("the supervisor runs");
    assert_eq!(actors.await?, 0);
    Ok(())
}
