//! A folder of files as one tar archive, and back.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;

use dormouse_core::{Error, Result};

use crate::streams::{ByteStream, written_by};

/// How much of a file [`is_tar`] needs.
pub const TAR_HEADER_BYTES: usize = 512;

/// Whether a file that starts with these bytes is a tar archive.
pub fn is_tar(start: &[u8]) -> bool {
    infer::archive::is_tar(start)
}

/// The files that lie directly in `folder`.
pub fn tar_of(folder: PathBuf) -> ByteStream {
    written_by(move |output| {
        let mut archive = tar::Builder::new(output);
        let mut add_all = || {
            for entry in fs::read_dir(&folder)? {
                let entry = entry?;
                if entry.path().is_file() {
                    archive.append_file(entry.file_name(), &mut File::open(entry.path())?)?;
                }
            }
            archive.finish()
        };
        add_all().map_err(|cause| Error::invalid(format!("cannot read {}: {cause}", folder.display())))
    })
}

/// Copies each file of an archive to the one that `create` gives for its name. Folders are left out of that name.
pub fn untar(archive: impl Read, mut create: impl FnMut(&str) -> io::Result<File>) -> Result<()> {
    let copy_all = || {
        for entry in tar::Archive::new(archive).entries()? {
            let mut entry = entry?;
            let name = entry.path()?.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if entry.header().entry_type().is_file() {
                io::copy(&mut entry, &mut create(&name)?)?;
            }
        }
        Ok(())
    };
    copy_all().map_err(|cause: io::Error| {
        cause.downcast().unwrap_or_else(|cause| Error::invalid(format!("it cannot be unpacked ({cause})")))
    })
}
