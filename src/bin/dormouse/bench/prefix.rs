//! The part of a store that one run has to itself. Nothing outside it is read, listed or written.

use std::io::ErrorKind;
use std::path::PathBuf;

use dormouse::{Error, ErrorCode, Result};
use dormouse_core::{Env, Id};
use dormouse_store::{Backend, Store};
use futures::{StreamExt, TryStreamExt, stream};

pub struct RunPrefix {
    run: Id,
    kind: Kind,
}

enum Kind {
    Memory,
    Folder(PathBuf),
    Bucket(String),
}

pub fn is_memory(store: &str) -> bool {
    store.trim().to_ascii_lowercase().starts_with("memory://")
}

impl RunPrefix {
    /// A prefix under `store` that has a random name. Nothing is made yet.
    pub fn fresh(store: &str) -> Result<Self> {
        Self::of_run(store, Env::system().id())
    }

    pub fn of_run(store: &str, run: Id) -> Result<Self> {
        let store = store.trim();
        let name = format!("dormouse-bench-{run}");
        if is_memory(store) {
            return Ok(Self { run, kind: Kind::Memory });
        }
        let Some(folder) = dormouse_store::folder_of(store)? else {
            Backend::from_url(store)?;
            return Ok(Self { run, kind: Kind::Bucket(format!("{}/{name}", store.trim_end_matches('/'))) });
        };
        // Making it would leave something behind.
        let folder = folder.canonicalize().ok().filter(|folder| folder.is_dir());
        let folder = folder.ok_or_else(|| {
            Error::invalid(format!("{store:?} is no folder; create it, or give a URL such as s3://BUCKET"))
        })?;
        Ok(Self { run, kind: Kind::Folder(folder.join(name)) })
    }

    pub fn run(&self) -> Id {
        self.run
    }

    pub fn url(&self) -> String {
        match &self.kind {
            Kind::Memory => "memory://".to_owned(),
            Kind::Folder(folder) => folder.display().to_string(),
            Kind::Bucket(url) => url.clone(),
        }
    }

    pub fn open(&self) -> Result<Backend> {
        Ok(Backend::from_url(&self.url())?)
    }

    /// Fails, before anything large is stored, unless the prefix can be written, listed and emptied.
    pub async fn check(&self) -> Result<()> {
        let opened = Store::open(self.open()?, Default::default()).await;
        let cleared = self.clear().await;
        opened.map_err(|error| Error::from(error).context(format_args!("cannot open {}", self.url())))?;
        cleared
    }

    /// Removes all that is in it.
    pub async fn clear(&self) -> Result<()> {
        let cleared = match &self.kind {
            Kind::Memory => Ok(()),
            Kind::Folder(folder) => match std::fs::remove_dir_all(folder) {
                Err(cause) if cause.kind() != ErrorKind::NotFound => Err(cause.to_string()),
                _ => Ok(()),
            },
            Kind::Bucket(_) => empty(&self.open()?).await.map_err(|cause| cause.to_string()),
        };
        cleared.map_err(|cause| {
            let message = format!("cannot empty {}: {cause}; remove that prefix yourself", self.url());
            Error::new(ErrorCode::Unavailable, message)
        })
    }
}

/// It lists again after each pass: a write of a process that was killed may land late.
async fn empty(prefix: &Backend) -> super::Result<()> {
    let objects = prefix.objects();
    for _ in 0..5 {
        let keys: Vec<_> = objects.list(None).map_ok(|object| object.location).try_collect().await?;
        if keys.is_empty() {
            return Ok(());
        }
        objects.delete_stream(stream::iter(keys).map(Ok).boxed()).try_collect::<Vec<_>>().await?;
    }
    Err("its objects are still listed after they were deleted".into())
}
