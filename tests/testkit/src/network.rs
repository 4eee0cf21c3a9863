//! A network in memory, which works on a paused clock.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_link::{Listener, Network, Pipe};
use parking_lot::Mutex;
use tokio::io::{DuplexStream, copy_bidirectional, duplex};
use tokio::sync::{mpsc, watch};

const BUFFER_BYTES: usize = 64 << 10;

/// One host's access to the network. Its faults apply to the connections that it dials. Clones share the faults.
#[derive(Clone, Default)]
pub struct MemoryNetwork {
    listeners: Arc<Mutex<BTreeMap<String, mpsc::UnboundedSender<DuplexStream>>>>,
    state: watch::Sender<State>,
}

#[derive(Clone, Copy, Default)]
struct State {
    is_silent: bool,
    cuts: u64,
}

impl MemoryNetwork {
    /// Another host on the same network.
    pub fn another_host(&self) -> Self {
        Self { listeners: self.listeners.clone(), state: watch::Sender::default() }
    }

    /// Breaks the connections that are open. What is on its way is lost.
    pub fn cut(&self) {
        self.state.send_modify(|state| state.cuts += 1);
    }

    /// While this is true nothing moves, and neither side is told.
    pub fn set_silent(&self, is_silent: bool) {
        self.state.send_modify(|state| state.is_silent = is_silent);
    }
}

#[async_trait]
impl Network for MemoryNetwork {
    async fn dial(&self, endpoint: &str) -> io::Result<Box<dyn Pipe>> {
        let (caller, mut near) = duplex(BUFFER_BYTES);
        let (mut far, callee) = duplex(BUFFER_BYTES);
        let accepted = self.listeners.lock().get(endpoint).and_then(|listener| listener.send(callee).ok());
        accepted.ok_or(io::ErrorKind::ConnectionRefused)?;
        let mut state = self.state.subscribe();
        let cuts = state.borrow().cuts;
        tokio::spawn(async move {
            let mut copy = std::pin::pin!(copy_bidirectional(&mut near, &mut far));
            loop {
                let now = *state.borrow_and_update();
                tokio::select! {
                    biased;
                    () = async {}, if now.cuts != cuts => return,
                    changed = state.changed() => if changed.is_err() { return },
                    _ = &mut copy, if !now.is_silent => return,
                }
            }
        });
        Ok(Box::new(caller))
    }

    async fn listen(&self, url: &str, _: Option<SocketAddr>) -> dormouse_core::Result<Box<dyn Listener>> {
        let (sender, callers) = mpsc::unbounded_channel();
        self.listeners.lock().insert(url.to_owned(), sender);
        Ok(Box::new(MemoryListener { endpoint: url.to_owned(), callers }))
    }
}

struct MemoryListener {
    endpoint: String,
    callers: mpsc::UnboundedReceiver<DuplexStream>,
}

#[async_trait]
impl Listener for MemoryListener {
    fn endpoint(&self) -> &str {
        &self.endpoint
    }

    async fn accept(&mut self) -> io::Result<Box<dyn Pipe>> {
        match self.callers.recv().await {
            Some(caller) => Ok(Box::new(caller)),
            None => std::future::pending().await,
        }
    }
}
