//! SQLite's VFS interface, over [`File`].
//!
//! SQLite calls each function here with the pointers that its documentation promises, and never calls two
//! at once for one file. Every `SAFETY` note below relies on that.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_vfs};
use rusqlite::{Connection, OpenFlags};

use super::{File, Io, Level, Scratch};
use crate::connection::allocator::Scope;

const NAME: &CStr = c"dormouse";
/// What SQLite calls the main database. The system would make any name of its own absolute.
pub(crate) const PATH: &str = "dormouse";

thread_local! {
    /// The only main database that can be opened. It is set just while [`open`] runs.
    static OPENING: Cell<Option<Box<dyn File>>> = const { Cell::new(None) };
}

/// Opens a connection whose main database is `file`.
pub(crate) fn open(file: impl File + 'static) -> rusqlite::Result<Connection> {
    static REGISTERED: LazyLock<c_int> = LazyLock::new(register);
    if *REGISTERED != ffi::SQLITE_OK {
        return Err(rusqlite::Error::SqliteFailure(ffi::Error::new(*REGISTERED), None));
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX
        | OpenFlags::SQLITE_OPEN_PRIVATE_CACHE;
    OPENING.set(Some(Box::new(file)));
    let connection = Connection::open_with_flags_and_vfs(PATH, flags, NAME);
    OPENING.set(None);
    connection
}

fn register() -> c_int {
    // SAFETY: a null name asks for the default VFS, which lives as long as the process.
    let Some(system) = (unsafe { ffi::sqlite3_vfs_find(ptr::null()).as_ref() }) else {
        return ffi::SQLITE_ERROR;
    };
    // The clock and the randomness stay the system's.
    let vfs = sqlite3_vfs {
        szOsFile: size_of::<Handle>() as c_int,
        pNext: ptr::null_mut(),
        zName: NAME.as_ptr(),
        xOpen: Some(open_file),
        xDelete: Some(delete),
        xAccess: Some(access),
        xFullPathname: Some(full_pathname),
        ..*system
    };
    // SAFETY: the VFS is leaked, so it outlives every connection.
    unsafe { ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0) }
}

/// What is kept in the `szOsFile` bytes that SQLite allocates for a file.
#[repr(C)]
struct Handle {
    base: sqlite3_file,
    file: Box<dyn File>,
}

/// Version 1 has no shared memory, so SQLite never enters WAL mode.
static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

/// A panic must not unwind into C.
fn caught(action: impl FnOnce() -> Io) -> c_int {
    catch_unwind(AssertUnwindSafe(action)).unwrap_or(Err(ffi::SQLITE_IOERR)).err().unwrap_or(ffi::SQLITE_OK)
}

/// # Safety
/// `handle` was filled by [`open_file`], is not closed, and is not in use.
unsafe fn with(handle: *mut sqlite3_file, action: impl FnOnce(&mut dyn File) -> Io) -> c_int {
    // SAFETY: the caller's promise.
    let file = unsafe { &mut *(*handle.cast::<Handle>()).file };
    caught(|| action(file))
}

unsafe extern "C" fn open_file(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    handle: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: `handle` is writable. With no methods, SQLite does not close a file that failed to open.
    unsafe { handle.write(sqlite3_file { pMethods: ptr::null() }) };
    caught(|| {
        let file: Box<dyn File> = if name.is_null() || flags & ffi::SQLITE_OPEN_MAIN_JOURNAL != 0 {
            Box::new(Scratch::new(Scope::current().ok_or(ffi::SQLITE_CANTOPEN)?))
        } else {
            OPENING.take().ok_or(ffi::SQLITE_CANTOPEN)?
        };
        // SAFETY: `handle` has `szOsFile` bytes, aligned to 8, and `out_flags` is null or writable.
        unsafe {
            handle.cast::<Handle>().write(Handle { base: sqlite3_file { pMethods: &METHODS }, file });
            if !out_flags.is_null() {
                out_flags.write(flags);
            }
        }
        Ok(())
    })
}

unsafe extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

/// No journal outlives its transaction, so there is never one to find.
unsafe extern "C" fn access(_: *mut sqlite3_vfs, _: *const c_char, _: c_int, exists: *mut c_int) -> c_int {
    // SAFETY: `exists` is writable.
    unsafe { exists.write(0) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn full_pathname(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    capacity: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: `name` is a C string.
    let length = unsafe { CStr::from_ptr(name) }.count_bytes() + 1;
    if length > capacity as usize {
        return ffi::SQLITE_CANTOPEN;
    }
    // SAFETY: `out` is another buffer, of `capacity` bytes.
    unsafe { ptr::copy_nonoverlapping(name, out, length) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(handle: *mut sqlite3_file) -> c_int {
    // SAFETY: it was filled by `open_file`, and is closed once.
    let handle = unsafe { handle.cast::<Handle>().read() };
    caught(|| {
        drop(handle);
        Ok(())
    })
}

unsafe extern "C" fn read(handle: *mut sqlite3_file, out: *mut c_void, count: c_int, offset: i64) -> c_int {
    // SAFETY: `out` has `count` writable bytes. They may be uninitialized, which a slice must not be, and
    // SQLite wants zeros past the end of a short read.
    let buffer = unsafe {
        out.cast::<u8>().write_bytes(0, count as usize);
        slice::from_raw_parts_mut(out.cast::<u8>(), count as usize)
    };
    let fill = |file: &mut dyn File| {
        let is_whole = file.read(offset as u64, buffer)? == buffer.len();
        if is_whole { Ok(()) } else { Err(ffi::SQLITE_IOERR_SHORT_READ) }
    };
    // SAFETY: `handle` is open.
    unsafe { with(handle, fill) }
}

unsafe extern "C" fn write(
    handle: *mut sqlite3_file,
    data: *const c_void,
    count: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: `handle` is open, and `data` has `count` bytes.
    unsafe {
        with(handle, |file| file.write(offset as u64, slice::from_raw_parts(data.cast(), count as usize)))
    }
}

unsafe extern "C" fn truncate(handle: *mut sqlite3_file, length: i64) -> c_int {
    // SAFETY: `handle` is open.
    unsafe { with(handle, |file| file.set_length(length as u64)) }
}

unsafe extern "C" fn sync(_: *mut sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn file_size(handle: *mut sqlite3_file, out: *mut i64) -> c_int {
    // SAFETY: `handle` is open, and `out` is writable.
    unsafe {
        with(handle, |file| {
            out.write(file.length() as i64);
            Ok(())
        })
    }
}

fn level(lock: c_int) -> Level {
    match lock {
        ffi::SQLITE_LOCK_NONE => Level::Unlocked,
        ffi::SQLITE_LOCK_SHARED => Level::Reading,
        _ => Level::Writing,
    }
}

unsafe extern "C" fn lock(handle: *mut sqlite3_file, lock: c_int) -> c_int {
    // SAFETY: `handle` is open.
    unsafe { with(handle, |file| file.lock(level(lock))) }
}

unsafe extern "C" fn unlock(handle: *mut sqlite3_file, lock: c_int) -> c_int {
    // SAFETY: `handle` is open.
    unsafe {
        with(handle, |file| {
            file.unlock(level(lock));
            Ok(())
        })
    }
}

unsafe extern "C" fn check_reserved_lock(_: *mut sqlite3_file, reserved: *mut c_int) -> c_int {
    // SAFETY: `reserved` is writable.
    unsafe { reserved.write(0) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn file_control(handle: *mut sqlite3_file, operation: c_int, _: *mut c_void) -> c_int {
    // Not at the sync, which a rollback does too, and which comes before a shrinking file is truncated.
    if operation != ffi::SQLITE_FCNTL_COMMIT_PHASETWO {
        return ffi::SQLITE_NOTFOUND;
    }
    // SAFETY: `handle` is open.
    unsafe { with(handle, |file| file.commit()) }
}

unsafe extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    512
}

unsafe extern "C" fn device_characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE | ffi::SQLITE_IOCAP_SAFE_APPEND | ffi::SQLITE_IOCAP_SEQUENTIAL
}
