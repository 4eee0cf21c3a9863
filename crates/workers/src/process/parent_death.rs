//! A worker with no branch exits when its channel closes. One that a signal has stopped cannot see that, and no later
//! controller knows of it. So until a worker has a branch, the kernel continues it when its parent dies.

use std::sync::mpsc;

/// The kernel keeps the request for each thread, so a thread of its own makes it, and ends when this is dropped.
pub(crate) struct ContinueOnParentDeath {
    _end: mpsc::Sender<()>,
}

impl ContinueOnParentDeath {
    /// It is in force once this returns, if the system allows.
    pub async fn request() -> Self {
        let (end, ended) = mpsc::channel();
        let (requested, is_requested) = tokio::sync::oneshot::channel::<()>();
        let _ = std::thread::Builder::new().name("parent-death".into()).spawn(move || {
            let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::CONT));
            drop(requested);
            let _ = ended.recv();
        });
        let _ = is_requested.await;
        Self { _end: end }
    }
}
