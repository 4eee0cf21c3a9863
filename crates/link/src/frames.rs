//! Messages on a connection: each is a big-endian `u32` length, and that much MessagePack with named fields.

use std::io;
use std::sync::Arc;

use dormouse_core::streams::Pipe;
use dormouse_writer::watch;
use futures::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf};
use tokio::sync::mpsc;
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

/// The longest message from a peer that has not proved itself.
const MAX_HANDSHAKE_BYTES: usize = 4096;
/// The longest after that. Requests and results have their own, lower limits.
const MAX_MESSAGE_BYTES: usize = u32::MAX as usize;
/// With this much unsent, no further request or answer is made until some has left.
const MAX_UNSENT_BYTES: usize = 8 << 20;
/// Small messages that wait together go in one write of about this size.
const BATCH_BYTES: usize = 64 << 10;
const READ_BUFFER_BYTES: usize = 2048;

pub(crate) type WriteHalf = tokio::io::WriteHalf<Box<dyn Pipe>>;

pub(crate) fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut frame = vec![0; 4];
    rmp_serde::encode::write_named(&mut frame, message).expect("our messages are plain data");
    // The peer cannot read one that is longer still, and ends the connection.
    let length = u32::try_from(frame.len() - 4).unwrap_or(0);
    frame[..4].copy_from_slice(&length.to_be_bytes());
    frame
}

pub(crate) fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    /// Far above what a condition of a batch may nest to, and far below what overflows a stack.
    const MAX_DEPTH: usize = 160;
    let mut decoder = rmp_serde::Deserializer::from_read_ref(body);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder).map_err(|_| io::Error::other("it does not speak as Dormouse does"))
}

pub(crate) async fn send(
    write_half: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    write(write_half, &encode(message)).await
}

/// TLS may keep the last bytes of a write until it is flushed.
pub(crate) async fn write(write_half: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    write_half.write_all(bytes).await?;
    write_half.flush().await
}

pub(crate) struct Inbox(FramedRead<ReadHalf<Box<dyn Pipe>>, LengthDelimitedCodec>);

impl Inbox {
    pub fn split(pipe: Box<dyn Pipe>) -> (Self, WriteHalf) {
        let (read, write) = tokio::io::split(pipe);
        let codec = LengthDelimitedCodec::builder().max_frame_length(MAX_HANDSHAKE_BYTES).new_codec();
        (Self(FramedRead::with_capacity(read, codec, READ_BUFFER_BYTES)), write)
    }

    /// The peer has proved itself.
    pub fn trust(&mut self) {
        self.0.decoder_mut().set_max_frame_length(MAX_MESSAGE_BYTES);
    }

    /// Dropping the future loses nothing.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let closed = || io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection");
        let body = self.0.next().await.ok_or_else(closed)??;
        if body.len() > BATCH_BYTES {
            // Otherwise the connection would keep the room for its longest message.
            *self.0.read_buffer_mut() = self.0.read_buffer()[..].into();
        }
        decode(&body)
    }

    /// The connection, for bytes that are not messages.
    pub fn into_pipe(self, write_half: WriteHalf) -> Box<dyn Pipe> {
        let unread = io::Cursor::new(self.0.read_buffer().to_vec());
        Box::new(tokio::io::join(unread.chain(self.0.into_inner()), write_half))
    }

    /// Reads to the end. To close with something unread would reset the connection, and the peer might lose
    /// our last message.
    pub async fn read_to_end(self) {
        let _ = tokio::io::copy(&mut self.0.into_inner(), &mut tokio::io::sink()).await;
    }
}

/// Queues messages in order. Clones share the queue.
#[derive(Clone)]
pub(crate) struct Outbox {
    frames: mpsc::UnboundedSender<Vec<u8>>,
    unsent: Arc<watch::Sender<usize>>,
}

impl Outbox {
    /// The future writes what is queued. Once every clone is dropped, it closes this side and ends.
    pub fn new(mut write_half: WriteHalf) -> (Self, impl Future<Output = io::Result<()>> + Send) {
        let (frames, mut queue) = mpsc::unbounded_channel::<Vec<u8>>();
        let outbox = Self { frames, unsent: Arc::default() };
        let unsent = outbox.unsent.clone();
        let flusher = async move {
            while let Some(mut batch) = queue.recv().await {
                while batch.len() < BATCH_BYTES
                    && let Ok(frame) = queue.try_recv()
                {
                    batch.extend(frame);
                }
                write(&mut write_half, &batch).await?;
                unsent.send_if_modified(|unsent| {
                    let was_full = *unsent >= MAX_UNSENT_BYTES;
                    *unsent -= batch.len();
                    was_full
                });
            }
            write_half.shutdown().await
        };
        (outbox, flusher)
    }

    pub fn send(&self, message: &impl Serialize) {
        self.send_encoded(encode(message));
    }

    pub fn send_encoded(&self, frame: Vec<u8>) {
        self.unsent.send_if_modified(|unsent| {
            *unsent += frame.len();
            false
        });
        // If the connection is gone, so is the need.
        let _ = self.frames.send(frame);
    }

    /// Waits until the peer has taken enough of what is queued, or the connection is gone.
    pub async fn room(&self) {
        let mut unsent = self.unsent.subscribe();
        tokio::select! {
            biased;
            _ = unsent.wait_for(|unsent| *unsent < MAX_UNSENT_BYTES) => {}
            () = self.frames.closed() => {}
        }
    }
}
