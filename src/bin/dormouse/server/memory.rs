//! Settings of the whole process that keep its memory small. The library leaves these to its host.

use std::time::Duration;

use dormouse::sqlite::rusqlite::ffi;
use dormouse::{Controller, LifecycleState};
use tokio::sync::broadcast::error::RecvError;
use tokio_util::task::AbortOnDropHandle;

/// A trim walks the whole heap, so it is done after this many sleeps, and this long after the last of them.
const SLEEPS_PER_TRIM: u64 = 64;
const TRIM_DELAY: Duration = Duration::from_secs(1);

/// Has SQLite allocate as it needs, where each connection would start with 130 KB, and with no global lock.
///
/// It must be called before any other thread is started.
#[expect(unsafe_code, reason = "rusqlite does not offer these")]
pub fn tune_sqlite() {
    // SAFETY: no other thread runs, and each option gets the arguments that SQLite documents for it.
    unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_PAGECACHE, std::ptr::null_mut::<std::ffi::c_void>(), 0, 0);
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_LOOKASIDE, 1200, 8);
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0);
    }
}

/// Gives memory back to the system as branches go Cold, which glibc does not, until the handle is dropped.
pub fn keep_trimmed(controller: &Controller) -> AbortOnDropHandle<()> {
    let mut events = controller.events();
    let mut sleeps = 0;
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            sleeps += match events.recv().await {
                Ok(event) => u64::from(event.state == LifecycleState::Cold),
                Err(RecvError::Lagged(_)) => SLEEPS_PER_TRIM,
                Err(RecvError::Closed) => return,
            };
            if sleeps >= SLEEPS_PER_TRIM {
                tokio::time::sleep(TRIM_DELAY).await;
                // This trim covers the branches that slept during the pause, so their events are skipped.
                events = events.resubscribe();
                sleeps = 0;
                let _ = tokio::task::spawn_blocking(dormouse_core::heap::trim).await;
            }
        }
    }))
}

/// Has glibc map each large buffer by itself, so that its memory goes back when it is freed, and keep no small chunks
/// unmerged, since merging many at once stalls every thread of an arena.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "only the C library can do it")]
pub fn tune_allocator() {
    // SAFETY: it takes only numbers, and locks the heap while it changes a setting.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_MXFAST, 0);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune_allocator() {}
