//! Import and export, over the data port.

use std::sync::{Arc, OnceLock};

use futures::{StreamExt, TryStreamExt, stream};
use reqwest::{Body, Method};

use super::Client;
use super::port::next_chunk;
use crate::engine::{Export, Import};
use crate::{BranchRef, DatabaseInfo, DatabaseName, Error, ErrorCode, NewDatabase, Result};

impl Client {
    /// Creates a database from a file, which is sent as it is read. If it is cut off, there is no database.
    pub async fn import(&self, new: impl Into<NewDatabase>, file: Import) -> Result<DatabaseInfo> {
        let new = new.into();
        let db: DatabaseName = new.name.parse()?;
        if new.template.is_some() {
            return Err(Error::invalid(
                "a database starts from a file or from a template, not both; leave one out",
            ));
        }
        let unreadable = Arc::new(OnceLock::new());
        let keep = unreadable.clone();
        let bytes = file.bytes.inspect_err(move |error| drop(keep.set(error.clone())));
        let port = self.data(&BranchRef::main(db)).await?;
        // The name goes as it was spelled, which the parse has shown to be safe in a path.
        let request = (port.request(Method::POST, &format!("db/{}/import", new.name)))
            .query(&new.settings.to_fields())
            .query(&[("file", Some(file.name)), ("engine", new.engine)])
            .query(&[("if_not_exists", new.if_not_exists)])
            .body(Body::wrap_stream(bytes));
        port.json(request).await.map_err(|error| unreadable.get().cloned().unwrap_or(error))
    }

    /// A file with every commit that was acknowledged before the call. If it is cut off, its stream ends in
    /// an error.
    pub async fn export(&self, db: &str, branch: &str) -> Result<Export> {
        let target = BranchRef::new(db, branch)?;
        let port = self.data(&target).await?;
        let response = port.send(port.request(Method::GET, &format!("db/{target}/export"))).await?.response;
        let size = response.content_length();
        let chunks = stream::try_unfold(response, async |mut response| {
            next_chunk(&mut response).await.map(|chunk| chunk.map(|chunk| (chunk, response)))
        });
        let cut_off = move |cause| {
            let message =
                format!("the export of {target} was cut off ({cause}); see the server's log, and try again");
            Error::new(ErrorCode::Unavailable, message)
        };
        Ok(Export::new(size, chunks.map_err(cut_off).boxed()))
    }
}
