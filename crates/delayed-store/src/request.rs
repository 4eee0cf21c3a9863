//! The kinds of request, what counts as one, and what is recorded of each.

use object_store::path::Path;
use tokio::time::Instant;

/// How many keys S3 lists or deletes in one request.
pub const PAGE_KEYS: usize = 1000;

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verb {
    /// A read of all or part of an object.
    Get,
    /// A write of any kind.
    Put,
    /// A listing, or one page of it.
    List,
    /// The removal of one object, or of a batch.
    Delete,
}

/// A request that was made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Its kind.
    pub verb: Verb,
    /// The object, a listing's prefix, or the first object of a batch.
    pub key: String,
    /// The bytes that it wrote, or read once it was answered.
    pub bytes: u64,
}

impl Request {
    pub(crate) fn new(verb: Verb, key: &Path) -> Self {
        Self { verb, key: key.to_string(), bytes: 0 }
    }

    /// Whether it is of this kind, with `part` in its key.
    pub fn is(&self, verb: Verb, part: &str) -> bool {
        self.verb == verb && self.key.contains(part)
    }
}

/// A request, with its times.
#[derive(Clone, Debug)]
pub struct Recorded {
    /// What was asked.
    pub request: Request,
    /// When its caller sent it.
    pub sent: Instant,
    /// When the inner store had served it, plus its delay, whether or not its caller still waited. None for a
    /// request that was recorded before it was served.
    pub answered: Option<Instant>,
}

/// What counts as one request, and when it is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counting {
    /// As a test wants to see them. A whole listing is one request, and so is each deleted key.
    ///
    /// A read is recorded once it is served, when its size is known. Any other request is recorded as it is
    /// sent, so that one which stalls shows too. Copies, multipart uploads and listings by delimiter go
    /// straight to the inner store.
    PerCall,
    /// As S3 bills them. Each [`PAGE_KEYS`] keys of a listing or a delete are one request, and a `HEAD` moves
    /// no bytes.
    ///
    /// Every request is recorded once it is served. Copies, multipart uploads and listings by delimiter are
    /// refused: Dormouse makes none, and to pass one on would leave it out of the figures.
    AsBilled,
}
