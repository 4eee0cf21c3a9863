//! SQLite's allocator, which counts each allocation against the connection that made it.
//!
//! SQLite has one allocator for the whole process, and takes a new one only before its first use. A host may use SQLite
//! before it builds a controller, so this one is put in before `main`. It passes everything on to the allocator that it
//! replaces, and counts nothing on a thread that is outside a [`Scope`].
//!
//! SQLite may hold a lock of its own while it calls these functions, so they must not wait unless [`may_wait`] says so.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::sync::{Arc, OnceLock};

use rusqlite::ffi;

use super::guard::Guard;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Guard>>> = const { RefCell::new(None) };
}

/// While this lives, SQLite's allocations and temporary files on this thread are those of one connection.
#[must_use]
pub(crate) struct Scope {
    outer: Option<Arc<Guard>>,
}

impl Scope {
    pub fn enter(guard: &Arc<Guard>) -> Self {
        Self { outer: CURRENT.replace(Some(guard.clone())) }
    }

    /// The guard of the connection that runs on this thread.
    pub fn current() -> Option<Arc<Guard>> {
        // SQLite may be called while a thread's own variables are dropped.
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        CURRENT.set(self.outer.take());
    }
}

static MAY_WAIT: OnceLock<bool> = OnceLock::new();

/// Whether a large allocation may wait. SQLite holds a lock of the whole process around it only if it keeps statistics of
/// its memory, which `dormouse serve` turns off.
pub(crate) fn may_wait() -> bool {
    MAY_WAIT.get() == Some(&true)
}

/// Finds that out. With statistics, an open connection shows in them.
pub(crate) fn look_for_statistics(_open: &rusqlite::Connection) {
    // SAFETY: it takes no argument, and SQLite is initialized.
    MAY_WAIT.get_or_init(|| unsafe { ffi::sqlite3_memory_used() } == 0);
}

/// The allocator that this one replaces.
struct System {
    allocate: unsafe extern "C" fn(c_int) -> *mut c_void,
    reallocate: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
}

static SYSTEM: OnceLock<System> = OnceLock::new();

/// What comes before the bytes that SQLite is given. Its size keeps their alignment.
#[repr(C, align(8))]
struct Header {
    owner: Option<Arc<Guard>>,
    size: c_int,
}

const HEADER_BYTES: c_int = size_of::<Header>() as c_int;

ctor::declarative::ctor! {
    #[ctor(unsafe)]
    fn install_before_main() {
        install();
    }
}

fn install() -> Option<()> {
    let mut methods = MaybeUninit::<ffi::sqlite3_mem_methods>::zeroed();
    // SAFETY: no other thread runs before `main`. The option fills the struct, and zeros are valid for it if that fails.
    let methods = unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMALLOC, methods.as_mut_ptr());
        methods.assume_init()
    };
    SYSTEM
        .set(System { allocate: methods.xMalloc?, reallocate: methods.xRealloc?, free: methods.xFree? })
        .ok()?;
    let counting = ffi::sqlite3_mem_methods {
        xMalloc: Some(allocate),
        xRealloc: Some(reallocate),
        xFree: Some(free),
        xSize: Some(size),
        ..methods
    };
    // SAFETY: as above. SQLite copies the struct.
    unsafe { ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw const counting) };
    Some(())
}

fn system() -> &'static System {
    SYSTEM.get().expect("it is set before SQLite is given these functions")
}

/// Counts a change in the size of an allocation. False if its owner may not have that much more.
fn count(owner: Option<&Guard>, from: c_int, to: c_int) -> bool {
    let bytes = u64::from(from.abs_diff(to));
    match owner {
        Some(owner) if to > from => return owner.allocate(bytes),
        Some(owner) => owner.meter.free_memory(bytes),
        None => {}
    }
    true
}

// SQLite asks for less than `i32::MAX - 255` bytes, so the header always fits.

unsafe extern "C" fn allocate(size: c_int) -> *mut c_void {
    let owner = Scope::current();
    if !count(owner.as_deref(), 0, size) {
        return null_mut();
    }
    // SAFETY: the system's allocator gives null, or that many bytes aligned to 8.
    unsafe {
        let header = (system().allocate)(size + HEADER_BYTES).cast::<Header>();
        if header.is_null() {
            count(owner.as_deref(), size, 0);
            return null_mut();
        }
        header.write(Header { owner, size });
        header.add(1).cast()
    }
}

unsafe extern "C" fn reallocate(bytes: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes only what `allocate` or this function gave it, which has a header before it. The system's
    // allocator moves that header with the bytes, or leaves both alone.
    unsafe {
        let old = bytes.cast::<Header>().sub(1);
        let old_size = (*old).size;
        if !count((*old).owner.as_deref(), old_size, size) {
            return null_mut();
        }
        let new = (system().reallocate)(old.cast(), size + HEADER_BYTES).cast::<Header>();
        if new.is_null() {
            count((*old).owner.as_deref(), size.max(old_size), old_size);
            return null_mut();
        }
        (*new).size = size;
        new.add(1).cast()
    }
}

unsafe extern "C" fn free(bytes: *mut c_void) {
    // SAFETY: as for `reallocate`, and each allocation is freed once.
    let Header { owner, size } = unsafe {
        let start = bytes.cast::<Header>().sub(1);
        let header = start.read();
        (system().free)(start.cast());
        header
    };
    count(owner.as_deref(), size, 0);
}

unsafe extern "C" fn size(bytes: *mut c_void) -> c_int {
    // SAFETY: as for `reallocate`.
    unsafe { (*bytes.cast::<Header>().sub(1)).size }
}
