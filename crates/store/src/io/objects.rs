//! Requests to the object store, each with a deadline and an honest outcome.

use std::future::Future;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{Count, Env, boxed};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, PutMode, UpdateVersion};
use tokio::time::Instant;

use crate::io::Backend;
use crate::io::governor::Governor;
use crate::io::hedge::Hedge;
use crate::io::uploads::{LARGE_BYTES, Uploads};
use crate::{Error, Result};

/// What a request may take before its body is allowed for, and how long it may wait to be sent.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A request gets a second more for each so many bytes of its body.
const BYTES_PER_EXTRA_SECOND: u64 = 1 << 20;
/// Tries of a request that is safe to repeat.
pub(crate) const ATTEMPTS: u32 = 4;
/// Tries of a write to a key that was just written. GCS and R2 take one a second, and these outlast that.
pub(crate) const REWRITE_ATTEMPTS: u32 = 8;
/// How many requests one operation has in flight.
pub(crate) const FAN_OUT: usize = 32;

/// What a wake waits for is fetched in pieces of about this size, since one request moves only so fast.
const PIECE_BYTES: u64 = 256 << 10;
const MAX_PIECES: u64 = 8;

/// How long a request that carries `bytes` may take, beyond the time in which its body moves.
pub fn request_timeout(bytes: u64) -> Duration {
    REQUEST_TIMEOUT + Duration::from_secs(bytes / BYTES_PER_EXTRA_SECOND)
}

/// The answer to a conditional write.
pub(crate) enum Put {
    Stored(UpdateVersion),
    /// The store says that the condition failed. The write may have landed all the same, in a try that
    /// the store's client made by itself; or nothing may be there. Only reading back tells.
    Refused,
}

/// What a kind of request is called, and where it and its failures are counted.
struct Kind {
    action: &'static str,
    requests: Count,
    failures: Count,
}

const READ: Kind = Kind { action: "read", requests: Count::Reads, failures: Count::FailedReads };
const WRITE: Kind = Kind { action: "write", requests: Count::Writes, failures: Count::FailedWrites };
const LIST: Kind = Kind { action: "list", requests: Count::Lists, failures: Count::FailedLists };
const DELETE: Kind = Kind { action: "delete", requests: Count::Deletes, failures: Count::FailedDeletes };

/// The object store.
pub(crate) struct Objects {
    store: Arc<dyn ObjectStore>,
    /// Whether its listings come in key order, so that a page can stop early.
    sorted: bool,
    pub env: Env,
    hedge: Hedge,
    governor: Governor,
    uploads: Uploads,
}

impl Objects {
    pub fn new(backend: Backend, env: Env) -> Self {
        Self {
            store: backend.objects,
            sorted: backend.sorted,
            governor: Governor::new(env.clone()),
            env,
            hedge: Hedge::default(),
            uploads: Uploads::default(),
        }
    }

    pub fn is_throttled(&self) -> bool {
        self.governor.is_throttled()
    }

    /// A whole object and its version, or none if it is absent.
    #[boxed]
    pub async fn get(&self, key: &Path) -> Result<Option<(Bytes, UpdateVersion)>> {
        self.retry(|| self.get_once(key, GetOptions::default())).await
    }

    /// As [`get`](Self::get), for an object that is always small.
    #[boxed]
    pub async fn get_small(&self, key: &Path) -> Result<Option<(Bytes, UpdateVersion)>> {
        self.retry(|| self.hedge.run(|| self.get_once(key, GetOptions::default()))).await
    }

    /// Exactly these bytes of an object that must exist.
    #[boxed]
    pub async fn get_range(&self, key: &Path, range: Range<u64>) -> Result<Bytes> {
        let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
        let cut_short = |size| {
            Error::corrupt(key, format!("is cut short: it has {size} bytes of at least {}", range.end))
        };
        let read = || self.get_once(key, options.clone());
        let is_small = range.end - range.start <= PIECE_BYTES;
        let read_once = || async { if is_small { self.hedge.run(read).await } else { read().await } };
        match self.retry(read_once).await {
            Ok(Some((bytes, _))) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
            Ok(Some((bytes, _))) => Err(cut_short(range.start + bytes.len() as u64)),
            Ok(None) => Err(Error::missing(key)),
            // A range that starts past the end fails much as an outage does. The object's size tells them apart.
            Err(error) => match self.size(key).await {
                Ok(size) if size < range.end => Err(cut_short(size)),
                _ => Err(error),
            },
        }
    }

    #[boxed]
    async fn size(&self, key: &Path) -> Result<u64> {
        let head = || async {
            let head = self.store.get_opts(key, GetOptions { head: true, ..GetOptions::default() });
            let found = within(REQUEST_TIMEOUT, "read", key, head).await?;
            Ok(found.map_err(|error| unavailable("read", key, error))?.meta.size)
        };
        self.send(READ, key, head).await
    }

    /// The first `len` bytes of an object that must exist, in about one round trip.
    #[boxed]
    pub async fn get_start(&self, key: &Path, len: u64) -> Result<Bytes> {
        if len <= PIECE_BYTES {
            return self.get_range(key, 0..len).await;
        }
        let piece = len.div_ceil(len.div_ceil(PIECE_BYTES).min(MAX_PIECES));
        let starts = (0..len).step_by(piece as usize);
        let pieces = starts.map(|start| self.get_range(key, start..len.min(start.saturating_add(piece))));
        Ok(futures::future::try_join_all(pieces).await?.concat().into())
    }

    #[boxed]
    async fn get_once(&self, key: &Path, options: GetOptions) -> Result<Option<(Bytes, UpdateVersion)>> {
        self.send(READ, key, || self.read(key, options.clone())).await
    }

    async fn read(&self, key: &Path, options: GetOptions) -> Result<Option<(Bytes, UpdateVersion)>> {
        let mut found = match within(REQUEST_TIMEOUT, "read", key, self.store.get_opts(key, options)).await? {
            Ok(found) => found,
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            Err(error) => return Err(unavailable("read", key, error)),
        };
        let version = UpdateVersion { e_tag: found.meta.e_tag.take(), version: found.meta.version.take() };
        let len = found.range.end - found.range.start;
        Ok(Some((read_body(key, found.into_stream(), len).await?, version)))
    }

    /// One try of a write. After an error it may have landed, or may land later.
    #[boxed]
    pub async fn put(&self, key: &Path, bytes: Bytes, mode: PutMode) -> Result<Put> {
        self.send(WRITE, key, || self.write(key, bytes.clone(), mode.clone())).await
    }

    async fn write(&self, key: &Path, bytes: Bytes, mode: PutMode) -> Result<Put> {
        let len = bytes.len() as u64;
        let replaces = matches!(mode, PutMode::Update(_));
        let put = self.store.put_opts(key, bytes.into(), mode.into());
        let answer = if len < LARGE_BYTES {
            within(REQUEST_TIMEOUT, "write", key, put).await?
        } else {
            self.upload(key, len, put).await?
        };
        match answer {
            Ok(stored) => Ok(Put::Stored(stored.into())),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => {
                Ok(Put::Refused)
            }
            Err(object_store::Error::NotFound { .. }) if replaces => Ok(Put::Refused),
            Err(error) => Err(unavailable("write", key, error)),
        }
    }

    /// Waits for a large write, for as long as it could be moving.
    async fn upload<T, E>(
        &self,
        key: &Path,
        len: u64,
        put: impl Future<Output = Result<T, E>>,
    ) -> Result<Result<T, E>> {
        let began = Instant::now();
        let upload = self.uploads.begin(len);
        let deadline = async {
            upload.overdue().await;
            tokio::time::sleep(request_timeout(len)).await;
        };
        tokio::select! {
            biased;
            answer = put => {
                if answer.is_ok() {
                    upload.succeed();
                }
                Ok(answer)
            }
            () = deadline => {
                upload.time_out();
                Err(no_answer("write", key, Duration::from_secs(began.elapsed().as_secs())))
            }
        }
    }

    /// Writes an object whose name fixes its content, so that it is safe to write twice.
    pub async fn put_unique(&self, key: &Path, bytes: Bytes) -> Result<()> {
        self.overwrite(key, bytes, ATTEMPTS).await
    }

    /// The same, for one that another operation may have written a moment ago.
    pub async fn put_again(&self, key: &Path, bytes: Bytes) -> Result<()> {
        self.overwrite(key, bytes, REWRITE_ATTEMPTS).await
    }

    #[boxed]
    async fn overwrite(&self, key: &Path, bytes: Bytes, attempts: u32) -> Result<()> {
        self.retry_up_to(attempts, || async {
            match self.put(key, bytes.clone(), PutMode::Overwrite).await? {
                Put::Stored(_) => Ok(()),
                Put::Refused => Err(Error::Contended(key.to_string())),
            }
        })
        .await
    }

    /// All objects under `prefix`, in key order. A listing is not atomic.
    pub async fn list(&self, prefix: &Path) -> Result<Vec<ObjectMeta>> {
        self.list_while(prefix, None, usize::MAX, &|_| Some(true)).await
    }

    /// Up to `limit` objects under `prefix` and after `after`, in key order.
    ///
    /// `wanted` says whether to keep each, or gives none once no later key can be wanted.
    #[boxed]
    pub async fn list_while(
        &self,
        prefix: &Path,
        after: Option<&Path>,
        limit: usize,
        wanted: &(dyn Fn(&ObjectMeta) -> Option<bool> + Sync),
    ) -> Result<Vec<ObjectMeta>> {
        let list = || async {
            let mut listing = match after {
                Some(after) => self.store.list_with_offset(Some(prefix), after),
                None => self.store.list(Some(prefix)),
            };
            let mut kept = Vec::new();
            while let Some(object) = within(2 * REQUEST_TIMEOUT, "list", prefix, listing.next()).await? {
                let object = object.map_err(|error| unavailable("list", prefix, error))?;
                // Some servers ignore the offset.
                if after.is_some_and(|after| object.location <= *after) {
                    continue;
                }
                match wanted(&object) {
                    Some(true) => kept.push(object),
                    None if self.sorted => break,
                    Some(false) | None => {}
                }
                if self.sorted && kept.len() >= limit {
                    break;
                }
            }
            kept.sort_by(|a, b| a.location.cmp(&b.location));
            kept.truncate(limit);
            Ok(kept)
        };
        self.retry(|| self.send(LIST, prefix, &list)).await
    }

    /// Deletes objects. One that is absent is no error.
    #[boxed]
    pub async fn delete(&self, keys: &[Path]) -> Result<()> {
        // S3 takes up to 1,000 keys in a request.
        for batch in keys.chunks(1000) {
            let delete = || async {
                let queued: Vec<_> = batch.iter().cloned().map(Ok).collect();
                let mut deleted = self.store.delete_stream(futures::stream::iter(queued).boxed());
                loop {
                    match within(6 * REQUEST_TIMEOUT, "delete", &batch[0], deleted.try_next()).await? {
                        Ok(Some(_)) | Err(object_store::Error::NotFound { .. }) => {}
                        Ok(None) => return Ok(()),
                        Err(error) => return Err(unavailable("delete", &batch[0], error)),
                    }
                }
            };
            self.retry(|| self.send(DELETE, &batch[0], &delete)).await?;
        }
        Ok(())
    }

    /// Makes a request once the governor allows. While the store throttles, it is repeated as the store's own client might.
    async fn send<T, F: Future<Output = Result<T>>>(
        &self,
        kind: Kind,
        key: &Path,
        request: impl Fn() -> F,
    ) -> Result<T> {
        let Kind { action, requests, failures } = kind;
        let _span = tracing::debug_span!("store", action, %key);
        let mut slot =
            self.governor.admit(REQUEST_TIMEOUT).await.map_err(|last_failure| Error::Unavailable {
                action,
                key: key.to_string(),
                reason: format!("not sent, since the store is failing other requests ({last_failure})"),
                source: None,
            })?;
        let began = Instant::now();
        loop {
            self.env.metrics().count(requests);
            let result = request().await;
            let Err(Error::Unavailable { reason, .. }) = &result else {
                slot.succeed();
                return result;
            };
            self.env.metrics().count(failures);
            slot.fail(reason).await;
            if !self.governor.await_repeat(began + REQUEST_TIMEOUT).await {
                return result;
            }
        }
    }

    async fn retry<T, F: Future<Output = Result<T>>>(&self, request: impl Fn() -> F) -> Result<T> {
        self.retry_up_to(ATTEMPTS, request).await
    }

    /// Repeats an operation that is safe to repeat, until it has failed for `patience`.
    pub async fn retry_for<T, F: Future<Output = Result<T>>>(
        &self,
        patience: Duration,
        operation: impl Fn() -> F,
    ) -> Result<T> {
        let mut first_failure = None;
        let mut attempt = 0;
        loop {
            let error = match operation().await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let now = self.env.monotonic();
            if now >= *first_failure.get_or_insert(now) + patience {
                return Err(error);
            }
            self.env.back_off(attempt).await;
            attempt += 1;
        }
    }

    async fn retry_up_to<T, F: Future<Output = Result<T>>>(
        &self,
        attempts: u32,
        request: impl Fn() -> F,
    ) -> Result<T> {
        let mut attempt = 0;
        loop {
            match request().await {
                Err(_) if attempt + 1 < attempts && self.governor.take_retry() => {
                    self.env.back_off(attempt).await
                }
                result => return result,
            }
            attempt += 1;
        }
    }
}

/// Each piece has the time anew, so a body that is moving never times out.
async fn read_body(
    key: &Path,
    body: BoxStream<'static, object_store::Result<Bytes>>,
    len: u64,
) -> Result<Bytes> {
    let pieces = futures::stream::try_unfold(body, async |mut body| {
        let piece = within(request_timeout(len), "read", key, body.try_next()).await?;
        Ok(piece.map_err(|error| unavailable("read", key, error))?.map(|piece| (piece, body)))
    });
    object_store::collect_bytes(pin!(pieces), Some(len)).await
}

pub(crate) async fn within<T>(
    limit: Duration,
    action: &'static str,
    key: &Path,
    request: impl Future<Output = T>,
) -> Result<T> {
    tokio::time::timeout(limit, request).await.map_err(|_| no_answer(action, key, limit))
}

fn no_answer(action: &'static str, key: &Path, waited: Duration) -> Error {
    let reason = format!("no answer within {}", dormouse_core::format_duration(waited));
    Error::Unavailable { action, key: key.to_string(), reason, source: None }
}

fn unavailable(action: &'static str, key: &Path, error: object_store::Error) -> Error {
    let mut root: &dyn std::error::Error = &error;
    while let Some(source) = root.source() {
        root = source;
    }
    Error::Unavailable {
        action,
        key: key.to_string(),
        reason: one_line(&root.to_string()),
        source: Some(Arc::new(error)),
    }
}

/// A server's error without the XML around it, which may also echo the request's signature.
fn one_line(text: &str) -> String {
    let element = |name: &str| Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let text = match (element("Code"), element("Message")) {
        (Some(code), Some(message)) => format!("{code}: {}", message.lines().next().unwrap_or_default()),
        _ => text.to_owned(),
    };
    text.split_whitespace().collect::<Vec<_>>().join(" ").trim_end_matches('.').chars().take(300).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read_with_pauses(seconds: Vec<u64>) -> Result<Bytes> {
        let len = seconds.len() as u64;
        let body = futures::stream::iter(seconds).then(async |pause| {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            Ok(Bytes::from("x"))
        });
        read_body(&"key".into(), body.boxed(), len).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_may_take_any_time_so_long_as_it_moves() {
        assert_eq!(read_with_pauses(vec![4; 100]).await.unwrap(), "x".repeat(100));
        let stalled = read_with_pauses(vec![1, 6]).await.unwrap_err();
        assert!(stalled.to_string().contains("no answer within 5s"), "{stalled}");
    }
}
