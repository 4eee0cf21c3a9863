//! Fetching a whole file, as a tool that restores a database does.

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;

use crate::bench::Result;
use crate::bench::harness::Harness;
use crate::bench::store::BenchStore;

/// The defaults of `aws s3 cp`.
const RANGE_BYTES: u64 = 8 << 20;
pub const AT_ONCE: usize = 10;

/// A file in the store.
pub struct StoredFile {
    store: BenchStore,
    key: Path,
    bytes: u64,
}

impl StoredFile {
    pub async fn upload(harness: &Harness, file: &std::path::Path) -> Result<Self> {
        let content = tokio::fs::read(file).await?;
        let key = Path::from("bare/file");
        let bytes = content.len() as u64;
        harness.backend.objects().put(&key, content.into()).await?;
        Ok(Self { store: harness.delayed_store(), key, bytes })
    }

    pub async fn in_one_request(&self) -> Result<Bytes> {
        Ok(self.store.get(&self.key).await?.bytes().await?)
    }

    /// The offset and bytes of each range, as the ranges arrive.
    pub fn in_ranges(&self) -> impl Stream<Item = Result<(u64, Bytes)>> {
        let fetch = async |start: u64| {
            let end = self.bytes.min(start + RANGE_BYTES);
            Ok((start, self.store.get_range(&self.key, start..end).await?))
        };
        stream::iter((0..self.bytes).step_by(RANGE_BYTES as usize)).map(fetch).buffer_unordered(AT_ONCE)
    }
}
