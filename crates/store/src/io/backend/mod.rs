//! From a URL to an object store.

#[cfg(feature = "cloud")]
mod cloud;
mod folder;
mod folder_io;

use std::path::PathBuf;
use std::sync::Arc;

use dormouse_core::{Error as Refusal, ErrorCode};
pub use folder::FolderStore;
use object_store::ObjectStore;
use object_store::memory::InMemory;

use crate::{Error, Result};

const KINDS: &str = "use a folder's path, or a file://, memory://, s3://, r2://, gs:// or az:// URL";

/// The cure for a store that was copied between a folder and a bucket.
pub(crate) const MOVE_A_STORE: &str = "back the original up into an empty store";

/// An object store, and what is known about it.
#[derive(Clone, Debug)]
pub struct Backend {
    pub(crate) objects: Arc<dyn ObjectStore>,
    /// Whether its listings come in key order.
    pub(crate) sorted: bool,
}

/// A host's own store. It must honour conditional writes, which [`Store::open`](crate::Store::open) checks.
impl From<Arc<dyn ObjectStore>> for Backend {
    fn from(objects: Arc<dyn ObjectStore>) -> Self {
        Self { objects, sorted: false }
    }
}

impl<S: ObjectStore> From<Arc<S>> for Backend {
    fn from(objects: Arc<S>) -> Self {
        Self { objects, sorted: false }
    }
}

impl Backend {
    /// The store at a path or URL. A cloud's settings come from its usual environment variables.
    /// A folder is created if it is absent; nothing is sent to a cloud yet.
    pub fn from_url(url: &str) -> Result<Self> {
        Self::from_url_with(url, Self::variables())
    }

    /// As [`from_url`](Self::from_url), with `variables` in place of the environment.
    pub fn from_url_with(url: &str, variables: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let objects: Arc<dyn ObjectStore> = match (folder_of(url)?, scheme.to_ascii_lowercase().as_str()) {
            (Some(folder), _) => Arc::new(open_folder(folder)?),
            (_, "memory") => Arc::new(InMemory::new()),
            (_, scheme @ ("s3" | "r2" | "gs" | "az")) => {
                open_cloud(scheme, rest, variables.into_iter().collect())?
            }
            (_, "http" | "https") => {
                return Err(Error::BadUrl(
                    "a store is not an http URL; use s3://BUCKET/PREFIX and put the server's address in AWS_ENDPOINT_URL"
                        .into(),
                ));
            }
            _ => return Err(Error::BadUrl(format!("\"{scheme}://\" is not a kind of store; {KINDS}"))),
        };
        Ok(Self { objects, sorted: true })
    }

    /// As [`from_url_with`](Self::from_url_with), for a store that is only read. A folder is not created, and may be read-only.
    pub fn to_read(url: &str, variables: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        let Some(folder) = folder_of(url)? else { return Self::from_url_with(url, variables) };
        let opened = FolderStore::open_to_read(&folder).map_err(|cause| {
            let problem = format!("cannot read the folder {}: {cause}", folder.display());
            match cause.kind() {
                std::io::ErrorKind::InvalidData => Error::BadUrl(problem),
                _ => {
                    Refusal::new(ErrorCode::NotFound, format!("{problem}; give the store's own path or URL"))
                        .into()
                }
            }
        })?;
        Ok(Self { objects: Arc::new(opened), sorted: true })
    }

    /// The environment's variables that are text.
    pub fn variables() -> impl Iterator<Item = (String, String)> {
        std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
    }

    /// The object store itself.
    pub fn objects(&self) -> &Arc<dyn ObjectStore> {
        &self.objects
    }

    /// The same store behind a wrapper that keeps the order of listings, such as one that adds delay.
    #[must_use]
    pub fn wrapped(self, wrap: impl FnOnce(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore>) -> Self {
        Self { objects: wrap(self.objects), ..self }
    }
}

/// The folder that `url` names, or none for another kind of store. This creates nothing.
pub fn folder_of(url: &str) -> Result<Option<PathBuf>> {
    match url.trim().split_once("://") {
        None => plain_path(url.trim()).map(Some),
        Some((scheme, _)) if scheme.eq_ignore_ascii_case("file") => file_url_path(url.trim()).map(Some),
        Some(_) => Ok(None),
    }
}

#[cfg(feature = "cloud")]
use cloud::open as open_cloud;

#[cfg(not(feature = "cloud"))]
fn open_cloud(scheme: &str, _: &str, _: Vec<(String, String)>) -> Result<Arc<dyn ObjectStore>> {
    Err(Error::BadUrl(format!(
        "this build cannot use {scheme}:// stores; build it with the feature \"cloud\""
    )))
}

/// Refuses a mistyped URL, which would otherwise quietly become a local folder.
fn plain_path(text: &str) -> Result<PathBuf> {
    if text.is_empty() {
        return Err(Error::BadUrl(format!("the store is empty; {KINDS}")));
    }
    for scheme in ["file", "memory", "s3", "r2", "gs", "az"] {
        let rest = text
            .get(..scheme.len())
            .filter(|s| s.eq_ignore_ascii_case(scheme))
            .map(|_| &text[scheme.len()..]);
        if let Some(rest) = rest.filter(|rest| rest.starts_with(':') || rest.starts_with("//")) {
            let slashes = if scheme == "file" { "///" } else { "//" };
            let rest = rest.trim_start_matches([':', '/']);
            return Err(Error::BadUrl(format!(
                "{text:?} is not a store URL; write \"{scheme}:{slashes}{rest}\""
            )));
        }
    }
    // A shell expands `~`, but a config file or a quoted argument does not.
    match (text.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => Ok(home.join(rest)),
        _ => Ok(text.into()),
    }
}

fn file_url_path(text: &str) -> Result<PathBuf> {
    url::Url::parse(text)
        .ok()
        .and_then(|url| url.to_file_path().ok())
        .filter(|path| path.parent().is_some())
        .ok_or_else(|| {
            Error::BadUrl(format!(
                "{text:?} names no local folder; write file:///an/absolute/path, or a plain path"
            ))
        })
}

fn open_folder(path: PathBuf) -> Result<FolderStore> {
    FolderStore::open(&path).map_err(|error| {
        // A folder in the wrong layout has its cure in the error.
        let is_layout = error.kind() == std::io::ErrorKind::InvalidData;
        let cure = if is_layout { "" } else { "; choose a folder that you can write to" };
        Error::BadUrl(format!("cannot use {} as the store: {error}{cure}", path.display()))
    })
}
