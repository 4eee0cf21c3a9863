//! What a scheduler has said of holders that ended on other hosts.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::lease::Leases;

/// One that is forgotten only has its lease waited for.
const MAX_DEAD_HOLDERS: usize = 1024;

#[derive(Default)]
pub(super) struct DeadHolders(Mutex<VecDeque<End>>);

struct End {
    holder: String,
    cause: String,
    is_certain: bool,
}

impl DeadHolders {
    pub fn is_dead(&self, holder: &str) -> bool {
        self.0.lock().iter().any(|end| end.is_certain && end.holder == holder)
    }
}

impl Leases {
    /// Notes why a holder has ended. If it `is_certain` that its process is gone, this host does not wait for its lease.
    pub fn note_end(&self, holder: &str, cause: &str, is_certain: bool) {
        let mut ends = self.dead_holders.0.lock();
        ends.retain(|end| end.holder != holder);
        ends.truncate(MAX_DEAD_HOLDERS - 1);
        ends.push_front(End { holder: holder.into(), cause: cause.into(), is_certain });
    }

    /// The cause that was [noted](Self::note_end).
    pub fn cause_of_end(&self, holder: &str) -> Option<String> {
        self.dead_holders.0.lock().iter().find(|end| end.holder == holder).map(|end| end.cause.clone())
    }
}
