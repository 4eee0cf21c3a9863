//! An export in frames, which a client asks for with `Accept`.
//!
//! A plain body that fails after its status has gone can only be cut off. Here the last frame says how it ended.
//! Each frame is its length in four bytes, big-endian, and then one byte for its kind and its content.

use bytes::Bytes;
use futures::StreamExt;

use crate::engine::ByteStream;
use crate::{Error, Result};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.dormouse.export";
/// Has the size of the file, where that is known.
pub(crate) const SIZE_HEADER: &str = "dormouse-export-size";
/// Frames are cut to this, however large an engine's chunks are.
const MAX_DATA_BYTES: usize = 1 << 20;

/// The next bytes of the file.
const DATA: u8 = 0;
/// The file is whole.
const END: u8 = 1;
/// The export has failed, with this error in JSON.
const FAILURE: u8 = 2;

#[cfg(feature = "server")]
pub(crate) fn encode(
    file: ByteStream,
) -> impl futures::Stream<Item = Result<Bytes, std::convert::Infallible>> {
    fn frame(kind: u8, content: &[u8]) -> Vec<u8> {
        [&(content.len() as u32 + 1).to_be_bytes()[..], &[kind], content].concat()
    }
    futures::stream::unfold(Some(file), async |file| {
        let mut file = file?;
        let (frames, remaining) = match file.next().await {
            Some(Ok(chunk)) => {
                let frames: Vec<_> = chunk.chunks(MAX_DATA_BYTES).map(|data| frame(DATA, data)).collect();
                (frames.concat(), Some(file))
            }
            Some(Err(error)) => {
                let error: &Error = &error;
                (frame(FAILURE, &serde_json::to_vec(error).expect("an error always serializes")), None)
            }
            None => (frame(END, &[]), None),
        };
        Some((Ok(frames.into()), remaining))
    })
}

/// `cut_off` makes the error for a body that ends before its last frame.
#[cfg(feature = "client")]
pub(crate) fn decode(
    body: ByteStream,
    cut_off: impl Fn(String) -> Error + Clone + Send + Sync + 'static,
) -> ByteStream {
    use futures::TryStreamExt;
    use tokio_util::codec::LengthDelimitedCodec;

    let body = tokio_util::io::StreamReader::new(body.map_err(std::io::Error::other));
    let frames = LengthDelimitedCodec::builder().max_frame_length(MAX_DATA_BYTES + 1).new_read(body);
    let chunks = futures::stream::try_unfold((frames, cut_off), async |(mut frames, cut_off)| {
        let frame = frames
            .try_next()
            .await
            .map_err(|cause| cause.downcast().unwrap_or_else(|it| cut_off(it.to_string())))?;
        let frame: Bytes = frame.unwrap_or_default().freeze();
        match frame.split_first() {
            Some((&DATA, _)) => Ok(Some((frame.slice(1..), (frames, cut_off)))),
            Some((&END, _)) => Ok(None),
            Some((&FAILURE, error)) => {
                Err(serde_json::from_slice(error).unwrap_or_else(|it| cut_off(it.to_string())))
            }
            _ => Result::Err(cut_off("it has no end".to_owned())),
        }
    });
    chunks.boxed()
}
