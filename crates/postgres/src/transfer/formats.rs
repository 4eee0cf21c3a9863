//! From each of `pg_dump`'s formats to SQL.

use std::path::Path;
use std::{fs, io};

use dormouse_core::{Error, Result};
use dormouse_files::{ByteStream, TAR_HEADER_BYTES, decoded, is_tar, peek, untar, written_by};
use futures::{StreamExt, TryStreamExt, future, stream};
use tokio::io::AsyncWriteExt;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

use crate::machine::{Machine, Program, disk_failed, on_disk};

const CUSTOM_DUMP: &[u8] = b"PGDMP";
const CHUNK_BYTES: usize = 64 << 10;

/// The SQL of a plain dump, a custom one, or a tar of either of the other two.
pub(super) async fn to_sql(machine: &Machine, content: ByteStream) -> Result<ByteStream> {
    let (start, content) = peek(content, TAR_HEADER_BYTES).await?;
    if !start.starts_with(CUSTOM_DUMP) && !is_tar(&start) {
        let file = blocking(content);
        return Ok(written_by(move |output| {
            io::copy(&mut decoded(file), output).map(drop).map_err(unreadable)
        }));
    }
    let folders = machine.folders().await?;
    let installation = machine.newest_installation().await?;
    let folder = on_disk(move || folders.create("scratch")).await?;
    // Only with `--create` does it write the database's locale, settings and grants.
    let restore = Program::new(&installation.bin.join("pg_restore"), &folder).with_output();
    let restore = restore.args(["--file=-", "--create", "--no-tablespaces"]);
    if start.starts_with(CUSTOM_DUMP) {
        return output_of(restore.with_input(), content).await;
    }

    // The files of a dump in the tar format are one in the directory format.
    let archive = blocking(content);
    let destination = folder.clone();
    on_disk(move || Ok(untar(archive, |name| destination.file(name)))).await??;
    let destination = folder.clone();
    on_disk(move || link_lists_of_large_objects(destination.path())).await?;
    if !folder.path().join("toc.dat").exists() {
        return Err(Error::invalid(
            "it is a tar with no toc.dat, so it is no dump; unpack it, and give the dump in it",
        ));
    }
    output_of(restore.args([folder.path()]), stream::empty().boxed()).await
}

/// From 17 on, a tar has each such list under another name than its table of contents gives it.
fn link_lists_of_large_objects(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if let Some(id) = name.strip_prefix("blobs_").and_then(|remaining| remaining.strip_suffix(".toc")) {
            fs::hard_link(folder.join(&name), folder.join(format!("{id}.dat")))?;
        }
    }
    Ok(())
}

async fn output_of(restore: Program, mut input: ByteStream) -> Result<ByteStream> {
    let mut process = restore.spawn().await?;
    let output = ReaderStream::with_capacity(process.stdout.take().expect("it is piped"), CHUNK_BYTES);
    let feed_and_finish = async move {
        if let Some(mut stdin) = process.stdin.take() {
            // If a write fails, the process has ended, and says why.
            while let Some(chunk) = input.try_next().await?
                && stdin.write_all(&chunk).await.is_ok()
            {}
        }
        process.finish().await.map_err(|failure| Error::invalid(failure.message()))
    };
    // A task of its own: while a statement runs, nothing polls this stream.
    let task = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(feed_and_finish));
    let failure =
        async { task.await.map_err(|panic| disk_failed(io::Error::other(panic))).flatten().err().map(Err) };
    Ok(output.map_err(disk_failed).chain(stream::once(failure).filter_map(future::ready)).boxed())
}

fn blocking(content: ByteStream) -> impl io::Read + Send + 'static {
    SyncIoBridge::new(StreamReader::new(content.map_err(io::Error::other)))
}

fn unreadable(cause: io::Error) -> Error {
    cause.downcast().unwrap_or_else(|cause| Error::invalid(cause.to_string()))
}
