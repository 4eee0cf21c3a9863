//! gzip, Zstandard, and a zip of one file.

use std::fs::File;
use std::io::{self, Read, Write};

use crate::Spooled;
use dormouse_core::budget::Account;
use dormouse_core::{Error, Result};
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{ZipArchive, ZipWriter};

use crate::streams::{ByteStream, peek, spool, too_large, written_by};

/// Enough for each signature, also after the short frame that `pzstd` puts first.
const SIGNATURE_BYTES: usize = 16;
/// How many of a zip's files an error names.
const NAMED_FILES: usize = 3;

/// A way to compress one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// `.gz`.
    Gzip,
    /// `.zst`.
    Zstd,
    /// `.zip`.
    Zip,
}

impl Compression {
    /// The one that a file's extension names, given in lower case.
    pub fn of_extension(extension: &str) -> Option<Self> {
        match extension {
            "gz" | "gzip" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            "zip" => Some(Self::Zip),
            _ => None,
        }
    }

    fn of_content(start: &[u8]) -> Option<Self> {
        if infer::archive::is_gz(start) {
            Some(Self::Gzip)
        } else if infer::archive::is_zst(start) {
            Some(Self::Zstd)
        } else {
            infer::archive::is_zip(start).then_some(Self::Zip)
        }
    }
}

/// The content of a file that may be compressed, which is told by its first bytes.
///
/// A compressed one is first copied to the temporary folder. It may have `max_import_bytes`, packed and unpacked.
pub async fn unpack(bytes: ByteStream, max_import_bytes: u64, temp_space: &Account) -> Result<ByteStream> {
    let (start, bytes) = peek(bytes, SIGNATURE_BYTES).await?;
    let Some(compression) = Compression::of_content(&start) else { return Ok(bytes) };
    let spooled = spool(bytes, max_import_bytes, temp_space).await?;
    Ok(written_by(move |output| {
        let Spooled { file, space: _space } = spooled;
        match compression {
            Compression::Gzip => copy(MultiGzDecoder::new(file), output, max_import_bytes),
            Compression::Zstd => copy(zstd::Decoder::new(file).map_err(damaged)?, output, max_import_bytes),
            Compression::Zip => {
                let mut archive = ZipArchive::new(file).map_err(damaged)?;
                let index = only_file(&archive)?;
                copy(archive.by_index(index).map_err(damaged)?, output, max_import_bytes)
            }
        }
    }))
}

fn copy(mut content: impl Read, output: &mut dyn Write, max_bytes: u64) -> Result<()> {
    io::copy(&mut content.by_ref().take(max_bytes), output).map_err(damaged)?;
    match content.read(&mut [0]).map_err(damaged)? {
        0 => Ok(()),
        _ => Err(too_large(max_bytes).context("unpacked")),
    }
}

/// Folders do not count, nor does what the Finder adds.
fn only_file(archive: &ZipArchive<File>) -> Result<usize> {
    let is_content =
        |name: &str| !name.ends_with('/') && !name.starts_with("__MACOSX/") && !name.ends_with(".DS_Store");
    let names = archive.file_names_raw().map(String::from_utf8_lossy);
    let files: Vec<_> = names.enumerate().filter(|(_, name)| is_content(name)).collect();
    if let [(index, _)] = files[..] {
        return Ok(index);
    }
    if files.iter().any(|(_, name)| name.starts_with("xl/")) {
        return Err(Error::invalid("it is an Excel workbook; give a database file or a SQL dump"));
    }
    let named: Vec<_> = files.iter().take(NAMED_FILES).map(|(_, name)| format!("{name:.60}")).collect();
    let count = files.len();
    let cure = "unpack it, and give the one to import";
    Err(Error::invalid(format!("it is a zip of {count} files, such as {named:?}; {cure}")))
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("it cannot be unpacked ({cause}); copy it again, or unpack it yourself"))
}

/// Compresses what is written to it, or passes that on as it is.
pub struct Packer<W: Write>(Encoder<W>);

enum Encoder<W: Write> {
    Plain(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Zip(Box<ZipWriter<StreamWriter<W>>>),
}

impl<W: Write> Packer<W> {
    /// `name` is that of the one file in a zip.
    pub fn new(output: W, compression: Option<Compression>, name: &str) -> io::Result<Self> {
        Ok(Self(match compression {
            None => Encoder::Plain(output),
            Some(Compression::Gzip) => Encoder::Gzip(GzEncoder::new(output, flate2::Compression::default())),
            Some(Compression::Zstd) => {
                let mut encoder = zstd::Encoder::new(output, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Encoder::Zstd(encoder)
            }
            Some(Compression::Zip) => {
                let mut archive = ZipWriter::new_stream(output);
                archive.start_file(name, SimpleFileOptions::default().large_file(true))?;
                Encoder::Zip(Box::new(archive))
            }
        }))
    }

    /// Adds the next bytes of the content.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.0 {
            Encoder::Plain(output) => output.write_all(bytes),
            Encoder::Gzip(encoder) => encoder.write_all(bytes),
            Encoder::Zstd(encoder) => encoder.write_all(bytes),
            Encoder::Zip(archive) => archive.write_all(bytes),
        }
    }

    /// Writes the end of the file.
    pub fn finish(self) -> io::Result<()> {
        match self.0 {
            Encoder::Plain(mut output) => output.flush(),
            Encoder::Gzip(encoder) => encoder.finish()?.flush(),
            Encoder::Zstd(encoder) => encoder.finish()?.flush(),
            Encoder::Zip(archive) => archive.finish()?.flush(),
        }
    }
}
