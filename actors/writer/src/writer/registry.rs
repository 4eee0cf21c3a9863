//! The writers of one host, by branch.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Weak};

use dormouse_core::BranchRef;
use parking_lot::Mutex;

use super::handle::{Inner, Writer};

/// Finds each writer that was spawned with it. It keeps none running, and clones share the list.
#[derive(Clone, Default)]
pub struct WriterRegistry(Arc<Mutex<BTreeMap<BranchRef, Weak<Inner>>>>);

impl WriterRegistry {
    /// The branch's latest writer, for as long as someone has a handle on it.
    pub fn find(&self, target: &BranchRef) -> Option<Writer> {
        self.0.lock().get(target)?.upgrade().map(Writer)
    }

    pub(crate) fn add(&self, writer: &Writer) {
        self.0.lock().insert(writer.target().clone(), Arc::downgrade(&writer.0));
    }

    /// Forgets the branch, unless it has a later writer.
    pub(crate) fn prune(&self, target: &BranchRef) {
        let mut writers = self.0.lock();
        if writers.get(target).is_some_and(|writer| writer.strong_count() == 0) {
            writers.remove(target);
        }
    }
}

impl fmt::Debug for WriterRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriterRegistry").field("writers", &self.0.lock().len()).finish()
    }
}
