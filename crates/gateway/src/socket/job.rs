//! Runs one request of a socket on its stream, as HTTP would run a pipeline.

use std::sync::Arc;

use dormouse_core::budget::{Account, Priority, Reservation};
use dormouse_core::sql::Client;
use dormouse_core::{BranchRef, Result};

use crate::hrana::{Answer, Pipeline, Request};
use crate::streams::Streams;
use crate::{Guard, results};

/// Who is at the other end of a socket. It has no `Debug`, because it has the token.
#[derive(Clone)]
pub(super) struct Caller {
    pub streams: Arc<Streams>,
    pub guard: Arc<Guard>,
    pub target: BranchRef,
    pub token: String,
    pub cannot_see_rollbacks: bool,
}

pub(super) struct Ran {
    /// The stream's valid baton from now on.
    pub baton: Option<String>,
    pub answer: Answer,
    /// About how many bytes its rows have.
    pub size: usize,
    pub memory: Option<Reservation>,
}

impl Caller {
    /// It is asked before each request, since a token can expire or be revoked while its socket stays open.
    pub async fn authorize(&self) -> Result<Client> {
        let grant = self.guard.authorize(self.token.as_bytes(), None).await?;
        grant.require_use(&self.target)?;
        Ok(Client { read_only: grant.is_read_only(), cannot_see_rollbacks: self.cannot_see_rollbacks })
    }

    pub fn result_memory(&self) -> Account {
        self.streams.memory.account(&self.target, u64::MAX, Priority::Normal)
    }

    /// Gives the answer to the first of `requests`. The other, if any, is a close.
    pub async fn run(&self, baton: Option<String>, requests: Vec<Request>, mut memory: Reservation) -> Ran {
        let pipeline = Pipeline { baton: baton.clone(), requests };
        let answered = match self.authorize().await {
            Ok(client) => self.streams.run(self.target.clone(), pipeline, client, &mut memory).await,
            Err(refusal) => self.streams.refuse(self.target.clone(), pipeline, refusal),
        };
        drop(memory);
        match answered {
            Ok(mut answered) => {
                let memory = Some(results::gather(&self.result_memory(), &mut answered).await);
                let size = results::weight(&mut answered.answers);
                Ran { baton: answered.baton, answer: answered.answers.swap_remove(0), size, memory }
            }
            Err(error) => Ran { baton, answer: Err(error), size: 0, memory: None },
        }
    }
}
