//! From a file to a new database's blocks.

use std::io;

use dormouse_core::{Error, ErrorCode, Result};
use dormouse_files::ByteStream;
use dormouse_store::ImporterExt;
use dormouse_writer::{Import, Importer, Progress};
use futures::{StreamExt, TryStreamExt, future};
use tokio::sync::mpsc;
use tokio_util::io::StreamReader;

use super::formats;
use super::load::Loader;
use super::locale::SortOrder;
use crate::Script;
use crate::machine::Machine;
use crate::server::roles::Roles;
use crate::server::{CommitMode, Server, collations, setup, template};
use crate::storage::{self, Head};

pub(crate) async fn import(machine: &Machine, file: Import, importer: &mut Importer) -> Result<()> {
    let most_bytes = machine.options.max_import_bytes;
    let temp_space = importer.temp_space();
    dormouse_files::check_declared_size(file.size, most_bytes, &temp_space)?;
    let content = within(dormouse_files::unpack(file.bytes, most_bytes, &temp_space).await?, most_bytes);
    let installation = machine.installation(file.version).await?;
    let folder = template::scratch(machine, &installation).await?;
    let server =
        Server::start(machine, &installation, folder.clone(), CommitMode::Local, &Progress::default())
            .await?;
    if template::collations(&folder).await? != server.collations {
        collations::rebuild_indexes(&server).await?;
    }

    let mut loader = Loader::new(&server, file.locale.as_deref().map(SortOrder::named)).await?;
    let sql = formats::to_sql(machine, content).await?;
    loader.run(Script::new(StreamReader::new(sql.map_err(io::Error::other)))).await?;
    let (database, notes) = loader.finish(&file.database).await?;
    for line in notes.into_lines() {
        importer.note(line);
    }

    // Or each branch would do this upkeep for itself, and so copy every page.
    let databases = setup::databases(&server).await?;
    for name in databases.iter().filter(|name| !["template0", "template1"].contains(&name.as_str())) {
        setup::connect_as_admin(&server, name).await?.query("VACUUM (FREEZE, ANALYZE)").await?;
    }
    let roles = Roles::read(&mut server.admin().await?).await?;
    importer.passwords_mut().follow(&roles.all);
    server.shut_down().await?;

    let mut head = Head::new(installation.major, machine.env.random(), server.collations.clone());
    head.database = database;
    let (sender, blocks) = mpsc::channel(256);
    let store = async {
        // Dropped at a failure, so that the sender stops.
        let mut blocks = blocks;
        while let Some((key, block)) = blocks.recv().await {
            importer.put(key, block).await?;
        }
        Ok(())
    };
    let image = storage::write_image(folder, head, machine.env.uuid(), roles.logins, sender);
    let ((), size) = tokio::try_join!(store, image)?;
    importer.set_size(size);
    Ok(())
}

fn within(content: ByteStream, most_bytes: u64) -> ByteStream {
    let mut seen = 0;
    let count = move |chunk: bytes::Bytes| {
        seen += chunk.len() as u64;
        let too_large = || Error::new(ErrorCode::TooLarge, "it is over max_import_bytes; raise that");
        future::ready(if seen > most_bytes { Err(too_large()) } else { Ok(chunk) })
    };
    content.and_then(count).boxed()
}
