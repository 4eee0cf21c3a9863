//! A folder as an [`ObjectStore`]. `object_store`'s own has no replace-if-unchanged.

use std::fmt;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::folder_io::{Folder, Opened, is_record};
use crate::io::Threads;

/// How many files one blocking task of a listing looks at.
const LISTING_BATCH: usize = 256;
/// How many calls run at once. A journal commits the syncs that wait together as one.
const THREADS: usize = 32;

/// A Dormouse store in a local folder: safe between processes, and synced before a write returns.
///
/// It has only the operations that Dormouse uses, and can replace only Dormouse's records.
#[derive(Clone, Debug)]
pub struct FolderStore {
    folder: Arc<Folder>,
    threads: Threads,
}

impl FolderStore {
    /// Opens the folder, and creates it if it is absent.
    pub fn open(root: &std::path::Path) -> io::Result<Self> {
        Folder::open(root).map(Self::new)
    }

    /// Opens a folder that exists, and creates and removes nothing in it, so it may be a read-only backup.
    pub fn open_to_read(root: &std::path::Path) -> io::Result<Self> {
        Folder::open_to_read(root).map(Self::new)
    }

    fn new(folder: Folder) -> Self {
        Self { folder: Arc::new(folder), threads: Threads::new(THREADS) }
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.folder.clone();
        self.threads.run(move || work(&folder)).await?
    }

    fn list_after(&self, prefix: Option<&Path>, after: Path) -> BoxStream<'static, Result<ObjectMeta>> {
        let store = self.clone();
        let prefix = prefix.cloned().unwrap_or_default();
        stream::once(async move {
            let mut keys = store.blocking(move |folder| folder.keys(prefix.as_ref()).map_err(failed)).await?;
            keys.retain(|key| key.as_str() > after.as_ref());
            let batches = stream::iter(keys).chunks(LISTING_BATCH).then(move |keys| {
                let store = store.clone();
                async move { store.blocking(move |folder| Ok(stream::iter(describe_all(folder, keys)))).await }
            });
            Ok::<_, Error>(batches.try_flatten())
        })
        .try_flatten()
        .boxed()
    }
}

fn describe_all(folder: &Folder, keys: Vec<String>) -> Vec<Result<ObjectMeta>> {
    let describe_one = |key: String| {
        let location = Path::parse(&key).ok()?;
        match folder.read(&key, false) {
            Ok(opened) => Some(describe(location, &opened?)),
            Err(error) if is_damage(&error) => Some(Ok(damaged(location))),
            Err(error) => Some(Err(failed(error))),
        }
    };
    keys.into_iter().filter_map(describe_one).collect()
}

fn describe(location: Path, opened: &Opened) -> Result<ObjectMeta> {
    let meta = opened.file.metadata().map_err(failed)?;
    let last_modified = meta.modified().map_err(failed)?.into();
    Ok(ObjectMeta { location, last_modified, size: meta.len(), e_tag: opened.version.clone(), version: None })
}

fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::NotADirectory)
}

/// A record whose files are in disorder reads as no bytes, which no reader takes for a record.
fn damaged(location: Path) -> ObjectMeta {
    ObjectMeta { location, last_modified: chrono::DateTime::UNIX_EPOCH, size: 0, e_tag: None, version: None }
}

fn get(folder: &Folder, location: Path, options: &GetOptions) -> Result<GetResult> {
    // A layer, which is read by range, was synced before any record named it.
    let (meta, range, bytes) = match folder.read(location.as_ref(), options.range.is_none()) {
        Ok(None) => {
            return Err(Error::NotFound { path: location.to_string(), source: "no such file".into() });
        }
        Err(error) if is_damage(&error) => (damaged(location), 0..0, Vec::new()),
        Err(error) => return Err(failed(error)),
        Ok(Some(mut opened)) => {
            let meta = describe(location, &opened)?;
            let range = match &options.range {
                _ if options.head => 0..0,
                Some(range) => range.as_range(meta.size).map_err(|error| failed(io::Error::other(error)))?,
                None => 0..meta.size,
            };
            let mut bytes = vec![0; (range.end - range.start) as usize];
            opened
                .file
                .seek(SeekFrom::Start(range.start))
                .and_then(|_| opened.file.read_exact(&mut bytes))
                .map_err(failed)?;
            (meta, range, bytes)
        }
    };
    let payload = GetResultPayload::Stream(stream::iter([Ok(Bytes::from(bytes))]).boxed());
    Ok(GetResult { payload, meta, range, attributes: Default::default(), extensions: Default::default() })
}

fn put(folder: &Folder, location: &Path, parts: &[Bytes], mode: PutMode) -> Result<PutResult> {
    let key = location.as_ref();
    let path = location.to_string();
    let e_tag = match mode {
        PutMode::Create => match folder.create(key, parts) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(Error::AlreadyExists { path, source: error.into() });
            }
            created => Some(created.map_err(failed)?),
        },
        PutMode::Overwrite if !is_record(key) => {
            folder.overwrite(key, parts).map(|()| None).map_err(failed)?
        }
        PutMode::Update(old) if is_record(key) => {
            let new = folder.replace(key, &old.e_tag.unwrap_or_default(), parts).map_err(failed)?;
            Some(new.ok_or_else(|| Error::Precondition { path, source: "it has changed".into() })?)
        }
        PutMode::Overwrite | PutMode::Update(_) => return Err(unused("this kind of write to this key")),
    };
    Ok(PutResult { e_tag, version: None, extensions: Default::default() })
}

fn failed(error: io::Error) -> Error {
    Error::Generic { store: "folder", source: error.into() }
}

fn unused(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.into(), implementer: "FolderStore".into() }
}

impl fmt::Display for FolderStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.folder.root.display().fmt(f)
    }
}

#[async_trait]
impl ObjectStore for FolderStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let location = location.clone();
        self.blocking(move |folder| put(folder, &location, payload.as_ref(), options.mode)).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let location = location.clone();
        self.blocking(move |folder| get(folder, location, &options)).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |location: Path| {
            let store = store.clone();
            async move {
                store
                    .blocking(|folder| folder.delete(location.as_ref()).map(|()| location).map_err(failed))
                    .await
            }
        };
        locations.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_after(prefix, Path::default())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_after(prefix, offset.clone())
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(unused("list_with_delimiter"))
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(unused("put_multipart"))
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(unused("copy"))
    }
}
