//! A host's own actor that owns Dormouse's tree: it restarts the tree, and hears of each change of state.
//!
//! `cargo run --example supervision_tree`

use dormouse::actors::ractor::{self, Actor, ActorProcessingErr, ActorRef, RpcReplyPort, SupervisionEvent};
use dormouse::{Controller, LifecycleEvent, LifecycleState};
use tokio::sync::mpsc;

struct Host;

enum HostMsg {
    Changed(LifecycleEvent),
    Controller(RpcReplyPort<Controller>),
}

impl From<LifecycleEvent> for HostMsg {
    fn from(event: LifecycleEvent) -> Self {
        Self::Changed(event)
    }
}

/// What the host tells `main`.
#[derive(Debug, PartialEq)]
enum News {
    State(LifecycleState),
    Restarted,
}

struct HostState {
    controller: Controller,
    news: mpsc::UnboundedSender<News>,
}

impl Actor for Host {
    type Msg = HostMsg;
    type State = HostState;
    type Arguments = mpsc::UnboundedSender<News>;

    async fn pre_start(
        &self,
        me: ActorRef<HostMsg>,
        news: Self::Arguments,
    ) -> Result<HostState, ActorProcessingErr> {
        let controller = Controller::builder("memory://").supervised_by(me.get_cell()).build().await?;
        controller.subscribe(me);
        Ok(HostState { controller, news })
    }

    async fn handle(
        &self,
        _: ActorRef<HostMsg>,
        message: HostMsg,
        state: &mut HostState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            HostMsg::Changed(event) => {
                println!("{} is {}", event.target, event.state);
                state.news.send(News::State(event.state))?;
            }
            HostMsg::Controller(reply) => {
                let _ = reply.send(state.controller.clone());
            }
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        me: ActorRef<HostMsg>,
        event: SupervisionEvent,
        state: &mut HostState,
    ) -> Result<(), ActorProcessingErr> {
        // A kill arrives as a termination, and a panic as a failure.
        if let SupervisionEvent::ActorTerminated(child, ..) | SupervisionEvent::ActorFailed(child, _) = event
            && child.get_id() == state.controller.supervisor().supervisor_actor().get_id()
        {
            println!("{}", state.controller.ended().await);
            state.controller.restart(Some(me.get_cell())).await?;
            state.news.send(News::Restarted)?;
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (sender, mut news) = mpsc::unbounded_channel();
    let (host, host_ended) = Actor::spawn(None, Host, sender).await?;
    let mut until = async |wanted: News| while news.recv().await.expect("the host runs") != wanted {};
    let controller = ractor::call!(host, HostMsg::Controller)?;
    controller.create_database("shop").await?;
    let shop = controller.start("shop", "main").await?;
    shop.sqlite().batch("CREATE TABLE orders (item TEXT); INSERT INTO orders VALUES ('tea')").await?;
    until(News::State(LifecycleState::Active)).await;

    // The root is killed. Its writer drains, the host restarts the tree, and the same handles go on working.
    controller.supervisor().supervisor_actor().kill();
    until(News::Restarted).await;
    let items: Vec<String> = shop.sqlite().query("SELECT item FROM orders", ()).await?;
    assert_eq!(items, ["tea"]);
    until(News::State(LifecycleState::Warming)).await;

    // The tree ends with its host, and leaves no lease behind.
    host.stop(None);
    host_ended.await?;
    let cause = controller.ended().await;
    assert_eq!(controller.start("blog", "main").await.err(), Some(cause));
    assert!(!controller.is_ready());
    controller.shutdown().await?;
    assert_eq!(controller.status("shop", "main").await?.lease, None);
    Ok(())
}
