//! The files that an engine imports and exports.

use bytes::Bytes;
use dormouse_core::Result;
use futures::stream::BoxStream;

/// A file, a piece at a time.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// A file to make a database from.
#[non_exhaustive]
pub struct Import {
    /// What errors call it.
    pub name: String,
    /// Its size, if that is known before it is read.
    pub size: Option<u64>,
    /// Its content.
    pub bytes: ByteStream,
    /// For the engine: the name of the database that it makes.
    pub database: String,
    /// For the engine: what [`Engine::choose_version`](crate::Engine::choose_version) gave.
    pub version: Option<u32>,
    /// For the engine: the locale that the creator asked for. An empty database with one is an import of no bytes.
    pub locale: Option<String>,
}

impl Import {
    /// The file `name`, with this content.
    pub fn new(name: impl Into<String>, bytes: ByteStream) -> Self {
        Self { name: name.into(), size: None, bytes, database: String::new(), version: None, locale: None }
    }
}

/// A file made from a branch.
#[non_exhaustive]
pub struct Export {
    /// Its size, if that is known before it is read.
    pub size: Option<u64>,
    /// Its content. After an error it is incomplete.
    pub bytes: ByteStream,
}

impl Export {
    /// A file with this content.
    pub fn new(size: Option<u64>, bytes: ByteStream) -> Self {
        Self { size, bytes }
    }
}
