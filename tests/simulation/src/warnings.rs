//! What the product logs. It is the only word from sweeps, flushes and merges that failed.

use std::cell::RefCell;
use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::coverage::Hit;
use crate::world::World;

thread_local! {
    static LOGGED: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Collects this thread's warnings from now on.
pub(crate) fn listen() {
    // Every run but the process's first finds it set.
    let _ = tracing::subscriber::set_global_default(Collector);
    take();
}

pub(crate) fn take() -> Vec<String> {
    LOGGED.take()
}

impl World {
    pub fn warned(&mut self, host: usize, warning: &str) {
        self.hit_if(warning.starts_with("adopted a writer"), Hit::AdoptedByReconciler);
        self.log(host, format_args!("LOG"));
        self.trace.detail(format_args!("{warning}"));
        if warning.contains("the stored object") {
            self.judge(Err(format!("a background task found damage: {warning}")));
        }
    }
}

struct Collector;

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let level = if metadata.target().contains("::reconciler") { Level::INFO } else { Level::WARN };
        metadata.is_event() && *metadata.level() <= level && metadata.target().starts_with("dormouse")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
            let _ = write!(line, "{}{value:?}", if line.is_empty() { "" } else { ": " });
        });
        LOGGED.with_borrow_mut(|logged| logged.push(line));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
