//! A host's connection to the simulated store.

use std::fmt;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UpdateVersion,
};
use tokio::sync::oneshot;

use crate::bucket::{Action, Answer, Condition};
use crate::faults::Reply;
use crate::world::{Request, Sim};

#[derive(Clone)]
pub(crate) struct StoreClient(pub Sim);

impl StoreClient {
    /// Dropping the future does not call the request back.
    async fn send(&self, key: String, action: Action) -> Answer {
        let (reply, answer) = oneshot::channel();
        let (wait, how) = {
            let mut world = self.0.world();
            let request =
                Request { host: self.0.host, op: crate::ops::current(), sent: world.now, key, action };
            world.send(request, reply)
        };
        tokio::time::sleep(Duration::from_millis(wait)).await;
        match how {
            Reply::Truth => answer.await.expect("it has landed"),
            Reply::Instead(answer) => answer,
            Reply::Never => std::future::pending().await,
            Reply::Panic => crate::panics::inject(),
        }
    }

    /// Each page is a request of its own, so a listing may show no state that the store ever had.
    fn listing(&self, prefix: Option<&Path>, after: String) -> BoxStream<'static, Result<ObjectMeta>> {
        let client = self.clone();
        let prefix = prefix.map(|prefix| format!("{prefix}/")).unwrap_or_default();
        let next_page = move |after: Option<String>| {
            let client = client.clone();
            let prefix = prefix.clone();
            async move {
                let Some(after) = after else { return Ok(None) };
                match client.send(prefix.clone(), Action::List(after)).await {
                    Answer::Page(objects, more) => {
                        let next = objects.last().filter(|_| more).map(|(key, _)| key.clone());
                        let objects = objects.into_iter().map(|(key, size)| Ok(meta(key.into(), size, None)));
                        Ok(Some((stream::iter(objects), next)))
                    }
                    other => Err(error(&prefix.into(), other)),
                }
            }
        };
        stream::try_unfold(Some(after), next_page).try_flatten().boxed()
    }
}

fn meta(location: Path, size: u64, e_tag: Option<String>) -> ObjectMeta {
    ObjectMeta { location, last_modified: Default::default(), size, e_tag, version: None }
}

fn error(key: &Path, answer: Answer) -> Error {
    let path = key.to_string();
    let source = answer.to_string().into();
    match answer {
        Answer::NotFound => Error::NotFound { path, source },
        Answer::Exists => Error::AlreadyExists { path, source },
        Answer::Changed => Error::Precondition { path, source },
        _ => Error::Generic { store: "simulated", source },
    }
}

fn unused<T>() -> Result<T> {
    Err(Error::NotSupported { source: "the simulated store lacks this, as Dormouse did not use it".into() })
}

#[async_trait]
impl ObjectStore for StoreClient {
    async fn put_opts(&self, key: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let condition = match options.mode {
            PutMode::Overwrite => Condition::None,
            PutMode::Create => Condition::Absent,
            PutMode::Update(UpdateVersion { e_tag, .. }) => Condition::Matches(e_tag),
        };
        match self.send(key.to_string(), Action::Put(payload.into(), condition)).await {
            Answer::Stored(object) => {
                Ok(PutResult { e_tag: Some(object.e_tag), version: None, extensions: Default::default() })
            }
            other => Err(error(key, other)),
        }
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let object = match self.send(key.to_string(), Action::Get).await {
            Answer::Found(object) => object,
            other => return Err(error(key, other)),
        };
        let size = object.bytes.len() as u64;
        let range = options.range.map_or(Ok(0..size), |range| range.as_range(size));
        let range = range.map_err(|_| error(key, Answer::Failed("416 Range Not Satisfiable")))?;
        let bytes = object.bytes.slice(range.start as usize..range.end as usize);
        Ok(GetResult {
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta: meta(key.clone(), size, Some(object.e_tag)),
            range,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    /// The keys of a batch go one by one, and in no order.
    fn delete_stream(&self, keys: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |key: Path| {
            let client = client.clone();
            async move {
                match client.send(key.to_string(), Action::Delete).await {
                    Answer::Deleted | Answer::NotFound => Ok(key),
                    other => Err(error(&key, other)),
                }
            }
        };
        keys.map_ok(delete).try_buffered(1000).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, String::new())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, offset.to_string())
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        unused()
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        unused()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        unused()
    }
}

impl fmt::Debug for StoreClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for StoreClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the simulated store, from host {}", self.0.host)
    }
}
