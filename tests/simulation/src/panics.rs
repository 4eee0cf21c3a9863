//! Telling the panics that the simulation injects from the product's own, which tokio would swallow.

use std::cell::RefCell;
use std::sync::Once;

const INJECTED: &str = "an injected panic";

thread_local! {
    /// While a run is on this thread, its panics.
    static CAUGHT: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

pub(crate) fn inject() -> ! {
    std::panic::resume_unwind(Box::new(INJECTED))
}

/// Collects this thread's panics, in place of printing them, until it is dropped.
pub(crate) struct Watch(());

impl Watch {
    pub fn begin() -> Self {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let print = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                CAUGHT.with_borrow_mut(|caught| match caught {
                    // A task that awaits another may pass its panic on.
                    Some(_) if panic.to_string().contains(INJECTED) => {}
                    Some(caught) => caught.push(panic.to_string().replace('\n', " ")),
                    None => print(panic),
                });
            }));
        });
        CAUGHT.set(Some(Vec::new()));
        Self(())
    }

    pub fn first(&self) -> Option<String> {
        CAUGHT.with_borrow(|caught| caught.as_ref()?.first().cloned())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        CAUGHT.set(None);
    }
}
