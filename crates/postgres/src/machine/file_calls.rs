//! Whether the guard sees every call by which a server reaches the content of its files.

use std::fs::File;
use std::path::Path;

use object::{Object, ObjectSymbol, ReadCache};

use crate::Options;

/// The functions of libc that read, write, empty or remove a file, and that `preload/files.c` does not replace.
const UNKNOWN: &str = "__open64_2 __open_2 __openat64_2 __openat_2 __pread64_chk __pread_chk aio_read aio_read64 \
    aio_write aio_write64 creat creat64 fallocate fallocate64 fdopen fopen64 ftruncate64 linkat lio_listio lio_listio64 \
    open64 openat openat64 pread64 preadv2 preadv64 preadv64v2 pwrite64 pwritev2 pwritev64 pwritev64v2 readv remove \
    renameat renameat2 sendfile sendfile64 splice truncate64 unlinkat writev";
/// A server makes the calls `io_uring_*` and `copy_file_range` only under these.
const UNKNOWN_SETTINGS: [(&str, &str); 2] = [("io_method", "io_uring"), ("file_copy_method", "clone")];

/// Why this server must have all its pages before it starts, if it must.
pub(super) fn reason_to_download(server: &Path, options: &Options) -> Option<String> {
    if options.download_first {
        return Some("download_first is set".to_owned());
    }
    let is_set = |(name, value): &&(&str, &str)| {
        options
            .settings
            .iter()
            .any(|set| set.0.eq_ignore_ascii_case(name) && set.1.eq_ignore_ascii_case(value))
    };
    if let Some((name, value)) = UNKNOWN_SETTINGS.iter().find(is_set) {
        return Some(format!("postgres_settings has {name} = {value}"));
    }
    match unknown_import(server) {
        Ok(found) => found.map(|call| format!("{} uses the file call {call}", server.display())),
        Err(cause) => Some(format!("the file calls of {} cannot be read ({cause})", server.display())),
    }
}

fn unknown_import(program: &Path) -> Result<Option<&'static str>, Box<dyn std::error::Error>> {
    let file = ReadCache::new(File::open(program)?);
    let program = object::File::parse(&file)?;
    let imports = program.dynamic_symbols().filter(ObjectSymbol::is_undefined);
    let imports: Vec<&[u8]> = imports.map(|symbol| symbol.name_bytes()).collect::<Result<_, _>>()?;
    if imports.is_empty() {
        return Err("it lists none".into());
    }
    Ok(UNKNOWN.split_whitespace().find(|call| imports.contains(&call.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_with_other_file_calls_or_one_that_cannot_be_read_is_not_trusted() {
        let options = Options::default();
        let this_test = reason_to_download(&std::env::current_exe().unwrap(), &options).unwrap();
        assert!(this_test.contains("uses the file call "), "{this_test}");
        let script = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&script, "#!/bin/sh\nexec postgres \"$@\"\n").unwrap();
        assert!(reason_to_download(script.path(), &options).unwrap().contains("cannot be read"));
    }
}
