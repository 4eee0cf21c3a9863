//! What the operations on databases and branches take and give. The control API sends these as JSON.

mod branch;
mod database;
mod deleted;
mod selection;

pub use branch::{BranchInfo, BranchList, DivergeStats, NewBranch, Usage};
pub use database::{DatabaseInfo, DatabaseList, NewDatabase};
pub use deleted::{DeletedInfo, DeletedList, GcReport, Undeleted};
pub use selection::Selection;
