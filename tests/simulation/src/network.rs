//! A process's way onto the simulated network.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use async_trait::async_trait;
use dormouse::Result;
use dormouse_link::{Listener, Network, Pipe};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::connections::{EndId, Packet};
use crate::world::{Sim, sleep};

#[async_trait]
impl Network for Sim {
    async fn dial(&self, endpoint: &str) -> io::Result<Box<dyn Pipe>> {
        sleep(1).await;
        let end = self.world().dial(self.host, endpoint).ok_or(io::ErrorKind::ConnectionRefused)?;
        Ok(Box::new(Socket { sim: self.clone(), end }))
    }

    async fn listen(&self, endpoint: &str, _: Option<SocketAddr>) -> Result<Box<dyn Listener>> {
        self.world().connections.listen(self.host, endpoint);
        Ok(Box::new(Port { sim: self.clone(), endpoint: endpoint.into() }))
    }
}

impl Sim {
    /// Where this process listens. A controller has the same after a restart.
    pub fn endpoint(&self) -> String {
        endpoint_of(self.host)
    }
}

pub(crate) fn endpoint_of(host: usize) -> String {
    format!("http://h{host}.invalid")
}

struct Port {
    sim: Sim,
    endpoint: String,
}

#[async_trait]
impl Listener for Port {
    fn endpoint(&self) -> &str {
        &self.endpoint
    }

    async fn accept(&mut self) -> io::Result<Box<dyn Pipe>> {
        let end = std::future::poll_fn(|context| {
            self.sim.world().connections.accept(&self.endpoint, context.waker())
        })
        .await;
        Ok(Box::new(Socket { sim: self.sim.clone(), end }))
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.sim.world().stop_listening(&self.endpoint);
    }
}

struct Socket {
    sim: Sim,
    end: EndId,
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.sim.world().read(self.end, buffer, context.waker())
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.sim.world().write(self.end, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sim.world().post(self.end, Packet::End, 0);
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.sim.world().close_end(self.end);
    }
}
