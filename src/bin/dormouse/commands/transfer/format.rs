//! What an export's file name says that it should hold.

use std::path::Path;

use dormouse::engine::ByteStream;
use dormouse::{Error, Result};
use dormouse_files::Compression;
use dormouse_sqlite::{is_database, to_sql};

/// Extensions that promise something which an export never is.
const OTHER_FORMATS: [&str; 14] = [
    "7z", "br", "bz2", "csv", "json", "jsonl", "lz4", "ndjson", "parquet", "tar", "tgz", "tsv", "xlsx", "xz",
];
const SQLITE_SIGNATURE_BYTES: usize = 16;

pub struct Format {
    pub compression: Option<Compression>,
    /// The name, without the extension of its compression.
    pub inner_name: String,
    content: Content,
}

#[derive(Clone, Copy)]
enum Content {
    /// Whatever the branch's engine exports.
    Any,
    Sql,
    SqliteFile,
}

impl Format {
    pub fn of(path: &Path) -> Result<Self> {
        let extension =
            |path: &Path| path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let compression = Compression::of_extension(&extension(path));
        let inner =
            if compression.is_some() { path.file_stem() } else { path.file_name() }.unwrap_or_default();
        let content = match extension(inner.as_ref()).as_str() {
            "sql" => Content::Sql,
            "sqlite" | "sqlite3" => Content::SqliteFile,
            other if OTHER_FORMATS.contains(&other) => {
                return Err(Error::invalid(format!(
                    "an export cannot be a .{other} file; end its name with .db or .sql, and then with .gz, .zst \
                     or .zip to compress it"
                )));
            }
            _ => Content::Any,
        };
        Ok(Self { compression, inner_name: inner.to_string_lossy().into_owned(), content })
    }

    /// Turns what an engine exports into the content that the name says.
    pub async fn convert(&self, export: ByteStream) -> Result<ByteStream> {
        let (start, export) = dormouse_files::peek(export, SQLITE_SIGNATURE_BYTES).await?;
        match (self.content, is_database(&start)) {
            (Content::Sql, true) => to_sql(export).await,
            (Content::SqliteFile, false) => {
                Err(Error::invalid("the branch is not a SQLite database; end the file's name with .sql"))
            }
            _ => Ok(export),
        }
    }
}
