//! Bounds and counts a message while it arrives, since it is buffered whole before anyone sees it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use dormouse_core::budget::Reservation;
use dormouse_core::{Error, ErrorCode};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

/// The longest message of a client that has shown no token. Up to this, a buffer is not counted either.
const SMALL_BYTES: usize = 64 << 10;
/// The head of a short frame from a client.
const HEAD_BYTES: usize = 6;

pub(super) struct Metered {
    socket: TokioIo<Upgraded>,
    /// What has been read since the last message ended.
    pending: usize,
    has_read: bool,
    /// It never shrinks, because the buffer keeps the size of its longest message.
    memory: Option<Reservation>,
}

impl Metered {
    pub fn new(socket: TokioIo<Upgraded>) -> Self {
        Self { socket, pending: 0, has_read: false, memory: None }
    }

    pub fn trust(&mut self, mut memory: Reservation) {
        memory.resize(self.memory.as_ref().map_or(0, Reservation::bytes));
        self.memory = Some(memory);
    }

    pub fn end_message(&mut self) {
        self.pending = 0;
        self.has_read = false;
    }

    /// A ping or a pong of this length has been read. It may come in the middle of a message.
    pub fn forget(&mut self, bytes: usize) {
        self.pending = self.pending.saturating_sub(bytes + HEAD_BYTES);
        self.has_read = false;
    }

    /// Whether bytes have come since the last call or message.
    pub fn take_has_read(&mut self) -> bool {
        std::mem::take(&mut self.has_read)
    }

    /// Says that no more will be written, and drops what the client still sends.
    pub async fn drain(&mut self) {
        let _ = self.socket.shutdown().await;
        let _ = tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await;
    }

    fn make_room(&mut self) -> dormouse_core::Result<()> {
        match &mut self.memory {
            _ if self.pending <= SMALL_BYTES => Ok(()),
            Some(memory) => memory.try_resize(memory.bytes().max(self.pending as u64)),
            None => {
                Err(Error::new(ErrorCode::TooLarge, "the first message is too long; begin with the token"))
            }
        }
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.make_room().map_err(io::Error::other)?;
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.pending += buffer.filled().len() - before;
        self.has_read = true;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
