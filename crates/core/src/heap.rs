//! Giving freed memory back to the system.
//!
//! glibc keeps what is freed in the arena that it came from, and has up to eight arenas for each CPU. Left alone, each
//! grows to the most that its threads ever used.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// A trim walks the whole heap, so it is worth it only after this much has been freed.
pub(crate) const WORTH_A_TRIM_BYTES: u64 = 16 << 20;
/// And it waits this long for more.
const TRIM_DELAY: Duration = Duration::from_millis(250);

/// Notes that this many bytes have been freed, and has the heap trimmed soon once they add up.
pub fn note_freed(bytes: u64) {
    static FREED: AtomicU64 = AtomicU64::new(0);
    static IS_DUE: AtomicBool = AtomicBool::new(false);
    let freed = FREED.fetch_add(bytes, Ordering::Relaxed) + bytes;
    if freed < WORTH_A_TRIM_BYTES || IS_DUE.swap(true, Ordering::Relaxed) {
        return;
    }
    #[expect(
        clippy::disallowed_methods,
        reason = "nothing waits for this, and it must not hold a paused clock"
    )]
    let started = std::thread::Builder::new().name("dormouse-trim".into()).spawn(|| {
        std::thread::sleep(TRIM_DELAY);
        FREED.store(0, Ordering::Relaxed);
        IS_DUE.store(false, Ordering::Relaxed);
        trim();
    });
    if started.is_err() {
        IS_DUE.store(false, Ordering::Relaxed);
    }
}

/// Returns the heap's free pages now. Call it on a blocking thread.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "only the C library can do it")]
pub fn trim() {
    // SAFETY: it frees only pages that hold no allocation, and locks each arena while it does.
    unsafe { libc::malloc_trim(0) };
}

/// Other allocators need no help.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn trim() {}
