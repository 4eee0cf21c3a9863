//! Fetching a whole file, as a tool that restores a database does.

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;

use crate::bench::Result;
use crate::bench::link::Link;
use crate::bench::rig::Rig;

/// The defaults of `aws s3 cp`.
const RANGE_BYTES: u64 = 8 << 20;
pub const AT_ONCE: usize = 10;

/// A file in the store.
pub struct Stored {
    link: Link,
    key: Path,
    bytes: u64,
}

impl Stored {
    pub async fn upload(rig: &Rig, file: &std::path::Path) -> Result<Self> {
        let (content, key) = (tokio::fs::read(file).await?, Path::from("bare/file"));
        let bytes = content.len() as u64;
        rig.store.objects().put(&key, content.into()).await?;
        Ok(Self { link: rig.link(), key, bytes })
    }

    pub async fn in_one_request(&self) -> Result<Bytes> {
        Ok(self.link.get(&self.key).await?.bytes().await?)
    }

    /// Each range and its offset, as they arrive.
    pub fn in_ranges(&self) -> impl Stream<Item = Result<(u64, Bytes)>> {
        let fetch = async |start: u64| {
            Ok((start, self.link.get_range(&self.key, start..self.bytes.min(start + RANGE_BYTES)).await?))
        };
        stream::iter((0..self.bytes).step_by(RANGE_BYTES as usize)).map(fetch).buffer_unordered(AT_ONCE)
    }
}
