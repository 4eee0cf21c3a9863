//! The data directory that new databases copy. `initdb` makes it once for each host and major version.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::postgres::ADMIN;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::{Changes, Progress};
use tokio::sync::mpsc;

use crate::machine::{Folder, Folders, Installation, Machine, PASSWD, Program, disk_failed, on_disk};
use crate::server::{CommitMode, Server, roles, setup};
use crate::storage::{self, FIRST_DATABASE, FileIndex, Head, MissingPages};

/// A template's file that has the versions of the libraries that it was made with.
const COLLATIONS: &str = "dormouse.collations";
/// What a template is parked as, in place of a snapshot's name.
const NAME: &str = "template";
const INITDB_TIMEOUT: Duration = Duration::from_secs(120);

/// The blocks of an empty database.
pub(crate) async fn blocks(machine: &Machine, installation: &Installation) -> Result<Changes> {
    let (folder, note) = get(machine, installation).await?;
    let (sender, mut blocks) = mpsc::channel(1024);
    let mut changes = Changes::new();
    let gather = async {
        while let Some((key, block)) = blocks.recv().await {
            changes.put(key, block);
        }
    };
    let head = Head::new(installation.major, machine.env.random(), collations(&folder).await?);
    let image = storage::write_image(folder.clone(), head, machine.env.uuid(), roles::first_logins(), sender);
    let (imaged, ()) = tokio::join!(image, gather);
    imaged?;
    let changed = || std::io::Error::other("the template changed while it was read");
    on_disk(move || FileIndex::unpark(&folder, &note, NAME).ok_or_else(changed)).await?;
    Ok(changes)
}

/// The versions of the libraries that a template, or a copy of one, was made with.
pub(crate) async fn collations(folder: &Arc<Folder>) -> Result<String> {
    let folder = folder.clone();
    on_disk(move || std::fs::read_to_string(folder.path().join(COLLATIONS))).await
}

/// A new folder with an empty database, for a server that is no branch's.
pub(crate) async fn scratch(machine: &Machine, installation: &Installation) -> Result<Arc<Folder>> {
    let (template, _) = get(machine, installation).await?;
    let folders = machine.folders().await?;
    on_disk(move || {
        let copy = folders.create("scratch")?;
        let mut pending = vec![String::new()];
        while let Some(within) = pending.pop() {
            for entry in std::fs::read_dir(template.path().join(&within))? {
                let entry = entry?;
                let path = format!("{within}{}", entry.file_name().display());
                if entry.file_type()?.is_dir() {
                    copy.make_folder(&path)?;
                    pending.push(path + "/");
                } else if path == COLLATIONS || !path.starts_with("dormouse.") {
                    copy.write(&path, &std::fs::read(entry.path())?)?;
                }
            }
        }
        Ok(copy)
    })
    .await
}

/// This version's template and its note. It is made if there is none.
async fn get(machine: &Machine, installation: &Installation) -> Result<(Arc<Folder>, Vec<u8>)> {
    let folders = machine.folders().await?;
    let label = Folders::template_label(installation.major);
    let find = || {
        let folders = folders.clone();
        let label = label.clone();
        on_disk(move || {
            Ok(folders.find(&label).into_iter().find_map(|location| {
                let (folder, note) = folders.share(location.clone())?;
                if FileIndex::unpark(&folder, &note, NAME).is_some() {
                    return Some((folder, note));
                }
                drop(folder);
                // The template is stale. To claim it and let go removes it.
                folders.claim(location);
                None
            }))
        })
    };
    let _alone = machine.template.lock().await;
    if let Some(found) = find().await? {
        return Ok(found);
    }
    let late =
        |_| Error::new(ErrorCode::Unavailable, "initdb did not end in two minutes; check this host's load");
    tokio::time::timeout(INITDB_TIMEOUT, make(machine, installation, folders.clone(), label.clone()))
        .await
        .map_err(late)??;
    find().await?.ok_or_else(|| disk_failed(std::io::Error::other("a new template was removed")))
}

async fn make(
    machine: &Machine,
    installation: &Installation,
    folders: Arc<Folders>,
    label: String,
) -> Result<()> {
    let folder = on_disk(move || folders.create(&label)).await?;
    // Bytewise order is the same on every host, so no index's order depends on a library's version.
    let initdb = Program::new(&installation.bin.join("initdb"), &folder)
        .preload(&PASSWD)?
        .args(["--no-sync", "--auth=trust", "--wal-segsize=1", "--data-checksums", "--username", ADMIN])
        .args(["--encoding=UTF8", "--locale=C", "--lc-ctype=C.UTF-8"]);
    initdb.spawn().await?.finish().await?;

    let server =
        Server::start(machine, installation, folder.clone(), CommitMode::Local, &Progress::default()).await?;
    setup::create_roles(&server, FIRST_DATABASE).await?;
    setup::apply(&server, FIRST_DATABASE).await?;
    server.shut_down().await?;
    let collations = server.collations.clone();
    on_disk(move || {
        folder.write(COLLATIONS, collations.as_bytes())?;
        FileIndex::of(&folder)?.park(&folder, NAME, MissingPages::new())
    })
    .await
}
