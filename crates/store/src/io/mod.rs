//! Requests to the object store, and the names and encodings of its objects. Start at [`Objects`].

mod backend;
pub(crate) mod codec;
mod governor;
mod hedge;
mod objects;
pub(crate) mod paths;
mod probe;
mod threads;
mod uploads;

pub use backend::{Backend, FolderStore, folder_of};
pub(crate) use governor::Urgency;
pub use objects::request_timeout;
pub(crate) use objects::{ATTEMPTS, FAN_OUT, Objects, Put, within};
pub use paths::TimelineId;
pub(crate) use paths::{DataObject, Home, LayerName};
pub(crate) use threads::Threads;
