//! `dormouse create --from` and `dormouse export`: the local file, and progress.

use std::fs::{self, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dormouse::engine::{ByteStream, Import};
use dormouse::sqlite::open_import;
use dormouse::{BranchRef, Client, DatabaseInfo, Error, ErrorCode, NewDatabase, Result};
use dormouse_files::Packer;
use futures::{StreamExt, TryStreamExt};
use tempfile::NamedTempFile;

use crate::export_format::Format;
use crate::output::{self, one_line, size};
use crate::signals::Signals;

/// How often progress is shown on a terminal, and in a log.
const TERMINAL_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(2);

pub async fn import(client: &Client, new: NewDatabase, path: &Path) -> Result<DatabaseInfo> {
    // That file marks a dump in PostgreSQL's directory format.
    let file = match path.join("toc.dat").is_file() {
        true => Import::new(path.display().to_string(), dormouse_files::tar_of(path.to_owned())),
        false => open_import(if path == "-" { Path::new("/dev/stdin") } else { path }).await?,
    };
    let progress = Progress::new(format!("Importing {}", file.name), file.size);
    let file = Import::new(file.name, progress.count(file.bytes));
    progress.during(client.import(new, file)).await
}

/// Returns the size of the file, or none if it went to stdout or a pipe, where no more may be printed.
pub async fn export(client: &Client, target: &BranchRef, path: &Path) -> Result<Option<u64>> {
    let unwritable = |cause: io::Error| {
        let message =
            format!("cannot write {}: {cause}; check its folder, permissions and free space", path.display());
        Error::new(ErrorCode::Unavailable, message)
    };
    // Renaming onto a link would replace the link.
    let place = fs::canonicalize(path).unwrap_or(path.to_owned());
    let format = Format::of(path)?;
    let download = async |to: &mut dyn Write| {
        let export = client.export(target.db.as_str(), target.branch.as_str()).await?;
        let progress = Progress::new(format!("Exporting {target}"), export.size);
        let copy = async {
            let mut bytes = format.convert(progress.count(export.bytes)).await?;
            let mut packer = Packer::new(to, format.compression, &format.inner_name).map_err(unwritable)?;
            while let Some(chunk) = bytes.try_next().await? {
                packer.write(&chunk).map_err(unwritable)?;
            }
            packer.finish().map_err(unwritable)
        };
        progress.during(copy).await
    };
    if path == "-" {
        if io::stdout().is_terminal() {
            return Err(Error::invalid("an export is not for a terminal; name a file, or redirect stdout"));
        }
        return download(&mut io::stdout()).await.map(|()| None);
    }
    if fs::metadata(&place).is_ok_and(|existing| !existing.is_file()) {
        return download(&mut fs::File::create(&place).map_err(unwritable)?).await.map(|()| None);
    }
    refuse_companions(&place)?;
    // From here a signal must unwind, so that the partial file is removed.
    let mut signals = Signals::new()?;
    let mut partial = partial_file(&place).map_err(unwritable)?;
    tokio::select! {
        downloaded = download(partial.as_file_mut()) => downloaded?,
        () = signals.next() => {
            return Err(Error::new(ErrorCode::Stopped, format!("interrupted; {} is as it was", path.display())));
        }
    }
    partial.as_file().sync_all().map_err(unwritable)?;
    let bytes = partial.as_file().metadata().map_err(unwritable)?.len();
    partial.persist(&place).map_err(|failure| unwritable(failure.error))?;
    fs::File::open(folder_of(&place)).and_then(|folder| folder.sync_all()).map_err(unwritable)?;
    Ok(Some(bytes))
}

/// SQLite would apply an old log or journal to the new file, and ruin it.
fn refuse_companions(path: &Path) -> Result<()> {
    for suffix in ["-wal", "-journal"] {
        let mut companion = path.as_os_str().to_owned();
        companion.push(suffix);
        if fs::metadata(&companion).is_ok_and(|file| file.len() > 0) {
            return Err(Error::invalid(format!(
                "{} belongs to another database, which may be open; close that, or export to another name",
                companion.display()
            )));
        }
    }
    Ok(())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."))
}

/// A file beside `path`, with the permissions that it has or would get.
fn partial_file(path: &Path) -> io::Result<NamedTempFile> {
    let permissions =
        fs::metadata(path).map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let file =
        tempfile::Builder::new().prefix(".dormouse-").permissions(permissions).tempfile_in(folder_of(path));
    // Its own message would name the temporary file.
    file.map_err(|cause| cause.kind().into())
}

/// How many bytes have moved, shown on stderr.
struct Progress {
    label: String,
    total: Option<u64>,
    done: Arc<AtomicU64>,
}

impl Progress {
    fn new(label: String, total: Option<u64>) -> Self {
        Self { label: one_line(&label), total, done: Arc::default() }
    }

    fn count(&self, bytes: ByteStream) -> ByteStream {
        let done = self.done.clone();
        bytes.inspect_ok(move |chunk| _ = done.fetch_add(chunk.len() as u64, Ordering::Relaxed)).boxed()
    }

    fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    fn line(&self) -> String {
        let (label, done) = (&self.label, self.done());
        match self.total.filter(|total| *total > 0) {
            Some(total) => format!("{label}: {} of {} ({}%)", size(done), size(total), done * 100 / total),
            None => format!("{label}: {}", size(done)),
        }
    }

    async fn during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let is_terminal = io::stderr().is_terminal();
        let redraw = |line: &str| _ = write!(io::stderr(), "\r\x1b[K{line}");
        let report = async {
            let mut shown = String::new();
            loop {
                tokio::time::sleep(if is_terminal { TERMINAL_INTERVAL } else { LOG_INTERVAL }).await;
                let waiting = if self.total == Some(self.done()) { ", checking and storing" } else { "" };
                let line = self.line() + waiting;
                if is_terminal {
                    redraw(&line);
                } else if line != shown {
                    output::note(&line);
                }
                shown = line;
            }
        };
        let result = tokio::select! {
            result = work => result,
            never = report => never,
        };
        if is_terminal {
            redraw("");
        }
        result.inspect(|_| output::note(self.line()))
    }
}
