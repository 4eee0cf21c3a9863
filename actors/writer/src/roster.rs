//! The writers of one host, by branch.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Weak};

use dormouse_wire::BranchRef;
use parking_lot::Mutex;

use crate::Writer;
use crate::writer::Inner;

/// Finds each writer that was spawned with it. It keeps none running, and clones share the list.
#[derive(Clone, Default)]
pub struct Roster(Arc<Mutex<BTreeMap<BranchRef, Weak<Inner>>>>);

impl Roster {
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

impl fmt::Debug for Roster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roster").field("writers", &self.0.lock().len()).finish()
    }
}
