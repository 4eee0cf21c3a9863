//! `dormouse create --from` and `dormouse export`: reading and writing the local file.

mod counted;
mod format;

use std::fs::{self, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use dormouse::engine::Import;
use dormouse::sqlite::open_import;
use dormouse::{At, BranchRef, Client, DatabaseInfo, Error, ErrorCode, NewDatabase, Result};
use dormouse_files::Packer;
use futures::TryStreamExt;
use serde_json::json;
use tempfile::NamedTempFile;

use self::counted::Counted;
use self::format::Format;
use super::Context;
use crate::output::size;
use crate::signals::Signals;

pub(super) async fn import(client: &Client, new: NewDatabase, path: &Path) -> Result<DatabaseInfo> {
    // That file marks a dump in PostgreSQL's directory format.
    let file = match path.join("toc.dat").is_file() {
        true => Import::new(path.display().to_string(), dormouse_files::tar_of(path.to_owned())),
        false => open_import(if path == "-" { Path::new("/dev/stdin") } else { path }).await?,
    };
    let progress = Counted::new(format!("Importing {}", file.name), file.size);
    let file = Import::new(file.name, progress.count(file.bytes));
    progress.during(client.import(new, file)).await
}

pub(super) async fn export(context: &Context<'_>, target: &BranchRef, at: At, path: &Path) -> Result<()> {
    let Some(bytes) = write_export(context.client, target, at, path).await? else { return Ok(()) };
    let text = format!("Exported {target} to {} ({})", path.display(), size(bytes));
    context.show(&json!({"file": path.to_string_lossy(), "bytes": bytes}), text)
}

/// Returns the size of the file, or none if it went to stdout or a pipe, where no more may be printed.
async fn write_export(client: &Client, target: &BranchRef, at: At, path: &Path) -> Result<Option<u64>> {
    let unwritable = |cause: io::Error| {
        let message =
            format!("cannot write {}: {cause}; check its folder, permissions and free space", path.display());
        Error::new(ErrorCode::Unavailable, message)
    };
    // Renaming onto a symbolic link would replace the link.
    let real_path = fs::canonicalize(path).unwrap_or(path.to_owned());
    let format = Format::of(path)?;
    let download = async |to: &mut dyn Write| {
        let export = client.export_at(target.db.as_str(), target.branch.as_str(), at).await?;
        let progress = Counted::new(format!("Exporting {target}"), export.size);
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
    if fs::metadata(&real_path).is_ok_and(|existing| !existing.is_file()) {
        return download(&mut fs::File::create(&real_path).map_err(unwritable)?).await.map(|()| None);
    }
    refuse_old_journal(&real_path)?;
    // From here a signal must unwind, so that the partial file is removed.
    let mut signals = Signals::new()?;
    let mut partial = partial_file(&real_path).map_err(unwritable)?;
    tokio::select! {
        downloaded = download(partial.as_file_mut()) => downloaded?,
        () = signals.next() => {
            return Err(Error::new(ErrorCode::Stopped, format!("interrupted; {} is as it was", path.display())));
        }
    }
    partial.as_file().sync_all().map_err(unwritable)?;
    let bytes = partial.as_file().metadata().map_err(unwritable)?.len();
    partial.persist(&real_path).map_err(|failure| unwritable(failure.error))?;
    fs::File::open(folder_of(&real_path)).and_then(|folder| folder.sync_all()).map_err(unwritable)?;
    Ok(Some(bytes))
}

/// SQLite would apply an old log or journal to the new file, and ruin it.
fn refuse_old_journal(path: &Path) -> Result<()> {
    for suffix in ["-wal", "-journal"] {
        let mut journal = path.as_os_str().to_owned();
        journal.push(suffix);
        if fs::metadata(&journal).is_ok_and(|file| file.len() > 0) {
            return Err(Error::invalid(format!(
                "{} belongs to another database, which may be open; close that, or export to another name",
                journal.display()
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
