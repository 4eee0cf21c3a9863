//! Streams of bytes, and how they meet code that blocks.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use bytes::Bytes;
use dormouse_core::budget::{Account, Reservation};
use dormouse_core::{Error, ErrorCode, Result, format_size};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};
use tokio::io::{AsyncSeekExt, AsyncWriteExt};
use tokio::sync::mpsc;

/// How much is written at a time.
const CHUNK_BYTES: usize = 256 << 10;

/// A file's content. After an error it is incomplete.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// At least the first `count` bytes, if there are that many, and the whole stream again.
pub async fn peek(bytes: ByteStream, count: usize) -> Result<(Bytes, ByteStream)> {
    let mut bytes = bytes.fuse();
    let mut start = Vec::new();
    while start.len() < count
        && let Some(chunk) = bytes.try_next().await?
    {
        start.extend_from_slice(&chunk);
    }
    let start = Bytes::from(start);
    Ok((start.clone(), stream::iter([Ok(start)]).chain(bytes).boxed()))
}

/// An unnamed file in the temporary folder, and the space that it is counted under.
#[derive(Debug)]
pub struct Spooled {
    /// The file.
    pub file: File,
    /// Keep this for as long as the file.
    pub space: Reservation,
}

/// Refuses an import whose `size` is known to be too large, before any of it is read.
pub fn check_declared_size(size: Option<u64>, max_import_bytes: u64, temp_space: &Account) -> Result<()> {
    match size {
        Some(size) if size > max_import_bytes => Err(too_large(max_import_bytes)),
        Some(size) => temp_space.reservation().try_resize(size),
        None => Ok(()),
    }
}

/// Copies up to `max_import_bytes` into the temporary folder, and gives the file at its start.
pub async fn spool(mut bytes: ByteStream, max_import_bytes: u64, temp_space: &Account) -> Result<Spooled> {
    let file = tokio::fs::File::from_std(tempfile::tempfile().map_err(spool_failed)?);
    let mut file = tokio::io::BufWriter::with_capacity(CHUNK_BYTES, file);
    let mut space = temp_space.reservation();
    while let Some(chunk) = bytes.try_next().await? {
        let length = space.bytes() + chunk.len() as u64;
        if length > max_import_bytes {
            return Err(too_large(max_import_bytes));
        }
        space.try_resize(length)?;
        file.write_all(&chunk).await.map_err(spool_failed)?;
    }
    file.flush().await.map_err(spool_failed)?;
    file.rewind().await.map_err(spool_failed)?;
    Ok(Spooled { file: file.into_inner().into_std().await, space })
}

pub(crate) fn too_large(max_import_bytes: u64) -> Error {
    let message = format!("it is over {}; raise max_import_bytes", format_size(max_import_bytes));
    Error::new(ErrorCode::TooLarge, message)
}

/// The error for a file in the temporary folder that cannot be written or read.
pub fn spool_failed(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    let message =
        format!("cannot use a file in {}: {cause}; free some space, or set TMPDIR", folder.display());
    Error::new(ErrorCode::Unavailable, message).with_source(cause)
}

/// What `write` writes on a blocking thread, no faster than the stream is read. Once the stream is dropped,
/// its writes fail.
pub fn written_by(write: impl FnOnce(&mut dyn Write) -> Result<()> + Send + 'static) -> ByteStream {
    let (sender, mut chunks) = mpsc::channel(2);
    let writer = tokio::task::spawn_blocking(move || {
        let mut output = BufWriter::with_capacity(CHUNK_BYTES, Sender(sender));
        write(&mut output)?;
        output.flush().map_err(|cause| Error::new(ErrorCode::Stopped, cause.to_string()))
    });
    let end = async move {
        let written =
            writer.await.unwrap_or_else(|cause| Err(Error::new(ErrorCode::Crashed, cause.to_string())));
        written.err().map(Err)
    };
    let chunks = stream::poll_fn(move |context| chunks.poll_recv(context)).map(Ok);
    chunks.chain(stream::once(end).filter_map(future::ready)).boxed()
}

struct Sender(mpsc::Sender<Bytes>);

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Bytes::copy_from_slice(bytes)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
