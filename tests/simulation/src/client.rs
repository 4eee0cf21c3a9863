//! Commits and reads, by each way that a client has to a writer.

use std::sync::Arc;

use dormouse::{BranchRef, Result};
use dormouse_control::{HeldInstance, HeldInstanceExt};
use dormouse_core::sql::{Operation, Outcome, Request, Route, Session, Waker};
use futures::future::{join_all, try_join_all};

use crate::engine::{Running, Statement};
use crate::ops::Kind;
use crate::oracle::{CommitId, OpId};
use crate::world::{Sim, sleep};

/// One operation's use of a branch.
pub(crate) struct Client {
    sim: Sim,
    op: OpId,
    access: Access,
}

enum Access {
    /// To an engine in this process.
    Engine { engine: Arc<Running>, _hold: HeldInstance },
    /// To one writer, which it holds awake.
    Route(Route),
    /// A session for each request, which finds a writer, and another if that has stopped.
    Sessions(Arc<dyn Waker>, BranchRef),
}

impl Client {
    pub fn of_handle(sim: Sim, op: OpId, handle: HeldInstance) -> Result<Self> {
        let access = match handle.engine::<Running>() {
            Ok(engine) => {
                sim.world().holds(op, engine.writer(), None);
                Access::Engine { engine, _hold: handle }
            }
            Err(_) => Access::Route(handle.into_route()?),
        };
        Ok(Self { sim, op, access })
    }

    pub fn of_route(sim: Sim, op: OpId, route: Route) -> Self {
        Self { sim, op, access: Access::Route(route) }
    }

    pub fn of_sessions(sim: Sim, op: OpId, waker: Arc<dyn Waker>, target: BranchRef) -> Self {
        Self { sim, op, access: Access::Sessions(waker, target) }
    }

    /// Performs a write, a read or a linger.
    pub async fn perform(self, kind: Kind) -> Result<()> {
        let sim = &self.sim;
        match kind {
            Kind::Write { rounds, width, gap } => {
                for _ in 0..rounds {
                    // Some come while an append is in flight, and so share the next.
                    let commit = async |number| {
                        if number > 0 {
                            sleep(sim.random(|rng| rng.within(0..=sim.plan.latency))).await;
                        }
                        self.run(Statement::Commit).await
                    };
                    let commits = join_all((0..width).map(commit));
                    let read = async { if width > 1 { self.read(0).await } else { Ok(()) } };
                    let (commits, read) = tokio::join!(commits, read);
                    commits.into_iter().chain([read]).collect::<Result<()>>()?;
                    sleep(gap).await;
                }
            }
            Kind::Read { wait } => {
                // The second finds out what a writer does that has been paused meanwhile.
                try_join_all([wait, 0].map(|wait| self.read(wait))).await?;
                self.read(0).await?;
            }
            Kind::Linger { times } => {
                for _ in 0..times {
                    if let Access::Engine { engine, .. } = &self.access {
                        engine.read_at_deadline().await?;
                    } else {
                        // Only the link's own renewals keep the hold meanwhile.
                        self.read(0).await?;
                        sleep(sim.plan.lease_ttl.min(4000) * 3 / 2).await;
                    }
                }
            }
            other => unreachable!("{other:?} is not for a writer"),
        }
        Ok(())
    }

    async fn read(&self, wait: u64) -> Result<()> {
        self.run(Statement::Read { wait }).await
    }

    async fn run(&self, statement: Statement) -> Result<()> {
        let ask = || {
            let id = self.sim.world().asked(self.sim.host);
            (id, vec![Operation::Sequence(statement.text(id))])
        };
        let (id, results) = match &self.access {
            Access::Engine { engine, .. } => return engine.execute(statement, None).await.map(drop),
            Access::Route(route) => {
                let (id, operations) = ask();
                let request = Request::alone(operations);
                (id, route.endpoint().run(request).await.map(|response| response.results))
            }
            Access::Sessions(waker, target) => {
                let (id, operations) = ask();
                (id, Session::new(waker.clone(), target.clone()).finish(operations).await)
            }
        };
        let answer = results.map(|results| match &results[..] {
            [Ok(Outcome::Rows(rows))] => rows.rows_affected as CommitId,
            other => panic!("the engine gave no such answer as {other:?}"),
        });
        let holder = matches!(self.access, Access::Route(_)).then_some(self.op);
        self.sim.world().heard(id, &answer, holder);
        answer.map(drop)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.sim.world().releases_hold(self.op);
    }
}
