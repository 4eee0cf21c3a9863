//! Splitting a stream into messages, in bounded memory.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::protocol_error;

const HEADER_BYTES: usize = 5;
/// How much of a message a relay waits for and looks at.
const SEEN_BYTES: usize = 16 << 10;
/// The bounds of one read. In between, a read is twice the size of the last.
const MIN_READ_BYTES: usize = 2 << 10;
const MAX_READ_BYTES: usize = 64 << 10;

/// Reads what follows the [`Opening`](super::Opening). Dropping any of its futures loses nothing.
#[derive(Debug)]
pub struct Reader<R> {
    source: R,
    buffer: BytesMut,
    /// How much is still to come of a message whose start has been passed on.
    pending_bytes: usize,
    read_bytes: usize,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    /// A reader that is at the start of a message.
    pub fn new(source: R) -> Self {
        Self { source, buffer: BytesMut::new(), pending_bytes: 0, read_bytes: MIN_READ_BYTES }
    }

    /// Whether what has been passed on ends with a whole message.
    pub fn is_between_messages(&self) -> bool {
        self.pending_bytes == 0
    }

    /// The next bytes to pass on, or none at the end.
    ///
    /// `on_message` gets the type and the body of each message that starts in them, or the first 16 KiB or more of
    /// a long one. A whole message for which it says false is left out.
    pub async fn next_chunk(
        &mut self,
        on_message: impl FnMut(u8, &[u8]) -> bool,
    ) -> io::Result<Option<BytesMut>> {
        self.next_chunk_within(Duration::MAX, on_message).await
    }

    /// The same, but it fails once the source has stalled for `max_stall` in the middle of a message.
    pub async fn next_chunk_within(
        &mut self,
        max_stall: Duration,
        mut on_message: impl FnMut(u8, &[u8]) -> bool,
    ) -> io::Result<Option<BytesMut>> {
        loop {
            let mut end = self.pending_bytes.min(self.buffer.len());
            self.pending_bytes -= end;
            while let Some(size) = size_of_first(&self.buffer[end..])? {
                let here = size.min(self.buffer.len() - end);
                if here < size.min(HEADER_BYTES + SEEN_BYTES) {
                    break;
                }
                let is_wanted = on_message(self.buffer[end], &self.buffer[end + HEADER_BYTES..end + here]);
                if is_wanted || here < size {
                    end += here;
                    self.pending_bytes = size - here;
                } else {
                    self.buffer.copy_within(end + size.., end);
                    self.buffer.truncate(self.buffer.len() - size);
                }
            }
            if end > 0 {
                return Ok(Some(self.buffer.split_to(end)));
            }
            let may_wait =
                max_stall == Duration::MAX || (self.is_between_messages() && self.buffer.is_empty());
            let has_more = if may_wait {
                self.fill().await?
            } else {
                tokio::time::timeout(max_stall, self.fill()).await??
            };
            if !has_more {
                return Ok(None);
            }
        }
    }

    /// The type and the body of the next message, which may have `most_bytes`.
    pub async fn message(&mut self, most_bytes: usize) -> io::Result<(u8, Bytes)> {
        loop {
            match size_of_first(&self.buffer)? {
                Some(size) if size - HEADER_BYTES > most_bytes => {
                    return Err(protocol_error("a message is too long"));
                }
                Some(size) if size <= self.buffer.len() => {
                    let mut message = self.buffer.split_to(size);
                    let tag = message[0];
                    message.advance(HEADER_BYTES);
                    return Ok((tag, message.freeze()));
                }
                _ if self.fill().await? => {}
                _ => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            }
        }
    }

    /// All that has not been passed on, up to the end of the stream. That may be `most_bytes` at most.
    pub async fn read_to_end(mut self, most_bytes: usize) -> io::Result<BytesMut> {
        while self.fill().await? {
            if self.buffer.len() > most_bytes {
                return Err(protocol_error("too much is still on its way"));
            }
        }
        Ok(self.buffer)
    }

    /// False at the end.
    async fn fill(&mut self) -> io::Result<bool> {
        self.buffer.reserve(self.read_bytes);
        let read = self.source.read_buf(&mut self.buffer).await?;
        self.read_bytes = (2 * read).clamp(MIN_READ_BYTES, MAX_READ_BYTES);
        Ok(read > 0)
    }
}

fn size_of_first(bytes: &[u8]) -> io::Result<Option<usize>> {
    let Some([_, length @ ..]) = bytes.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    match i32::from_be_bytes(*length) {
        length @ 4.. => Ok(Some(1 + length as usize)),
        _ => Err(protocol_error("a message has an impossible length")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use tokio::io::AsyncWriteExt;

    use super::*;
    use crate::postgres::frame;

    /// What is passed on and the types that are seen, if the stream comes in pieces of this size.
    fn relay(stream: &[u8], piece: usize) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let (mut sink, source) = tokio::io::duplex(piece);
        let read = async move {
            let mut reader = Reader::new(source);
            let mut passed = Vec::new();
            let mut seen = Vec::new();
            let mut on_message = |tag, _: &[u8]| {
                seen.push(tag);
                tag != b'N'
            };
            while let Some(bytes) = reader.next_chunk(&mut on_message).await? {
                passed.extend(bytes);
                assert!(reader.buffer.len() <= HEADER_BYTES + SEEN_BYTES);
            }
            Ok((passed, seen))
        };
        let write = async move { drop(sink.write_all(stream).await) };
        tokio::runtime::Builder::new_current_thread().build()?.block_on(async { tokio::join!(read, write).0 })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 200, ..Default::default() })]

        #[test]
        fn every_message_is_seen_once_and_passed_on_whole_however_it_is_cut(
            messages in prop::collection::vec(prop_oneof![(Just(b'N'), 0..99_usize), (b'a'..=b'z', 0..99_usize), (Just(b'D'), 0..50_000_usize)], 0..9),
            piece in prop_oneof![3..20_usize, 1000..99_000_usize],
        ) {
            let encode = |(tag, size): &(u8, usize)| frame(*tag, &[&vec![*tag; *size]]);
            let stream: Vec<u8> = messages.iter().flat_map(encode).collect();
            let kept: Vec<u8> = messages.iter().filter(|it| it.0 != b'N').flat_map(encode).collect();
            prop_assert!(relay(&stream, piece).unwrap() == (kept, messages.iter().map(|it| it.0).collect()));
        }

        #[test]
        fn noise_is_refused_or_passed_on_no_longer_than_it_came(noise in prop::collection::vec(prop_oneof![0..6_u8, any::<u8>()], 0..99)) {
            prop_assert!(relay(&noise, 7).ok().is_none_or(|(passed, _)| passed.len() <= noise.len()));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_may_be_silent_between_messages_but_not_in_the_middle_of_one() {
        let max_stall = Duration::from_secs(60);
        let (mut sink, source) = tokio::io::duplex(64);
        let mut reader = Reader::new(source);
        let idle = tokio::time::timeout(10 * max_stall, reader.next_chunk_within(max_stall, |_, _| true));
        assert!(idle.await.is_err());

        sink.write_all(b"Q\0\0").await.unwrap();
        let began = tokio::time::Instant::now();
        let stalled = reader.next_chunk_within(max_stall, |_, _| true).await.unwrap_err();
        assert_eq!((stalled.kind(), began.elapsed()), (io::ErrorKind::TimedOut, max_stall));
    }
}
