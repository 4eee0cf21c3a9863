//! Import and export, over the data port.

use std::sync::{Arc, OnceLock};

use futures::{StreamExt, TryStreamExt};
use reqwest::header::ACCEPT;
use reqwest::{Body, Method};

use super::port::chunks;
use super::{Client, at_to_json};
use crate::engine::{Export, Import};
use crate::storage::refuse_options_of_a_copy;
use crate::{
    At, BranchRef, DatabaseInfo, DatabaseName, Error, ErrorCode, NewDatabase, Result, export_frames,
};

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
        refuse_options_of_a_copy(&new)?;
        // If the file cannot be read, the request fails too, and the file's error is the one to report.
        let file_error = Arc::new(OnceLock::new());
        let slot = file_error.clone();
        let bytes = file.bytes.inspect_err(move |error| {
            slot.get_or_init(|| error.clone());
        });
        let port = self.data(&BranchRef::main(db)).await?;
        // The name goes as it was spelled, which the parse has shown to be safe in a path.
        let request = port
            .request(Method::POST, &format!("db/{}/import", new.name))
            .query(&new.settings.to_fields())
            .query(&[("file", Some(file.name)), ("engine", new.engine), ("locale", new.locale)])
            .query(&[("engine_version", new.engine_version)])
            .query(&[("if_not_exists", new.if_not_exists)])
            .body(Body::wrap_stream(bytes));
        port.json(request).await.map_err(|error| file_error.get().cloned().unwrap_or(error))
    }

    /// A file with every commit that was acknowledged before the call. If it fails on the server or is cut
    /// off, its stream ends in an error that has the cause.
    pub async fn export(&self, db: &str, branch: &str) -> Result<Export> {
        self.export_at(db, branch, At::Head).await
    }

    /// The same for any state in the branch's history.
    pub async fn export_at(&self, db: &str, branch: &str, at: At) -> Result<Export> {
        self.download(db, branch, &[("at", at_to_json(at))]).await
    }

    /// A branch's schema as SQL, with the rows of its migrations' history and no others. This wakes nothing.
    pub async fn export_schema(&self, db: &str, branch: &str) -> Result<Export> {
        self.download(db, branch, &[("schema_only", true.into())]).await
    }

    async fn download(&self, db: &str, branch: &str, query: &[(&str, serde_json::Value)]) -> Result<Export> {
        let target = BranchRef::new(db, branch)?;
        let port = self.data(&target).await?;
        let request = port.request(Method::GET, &format!("db/{target}/export")).query(query);
        let response = port.send(request.header(ACCEPT, export_frames::MEDIA_TYPE)).await?.response;
        let header = |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok());
        let is_framed = header("content-type") == Some(export_frames::MEDIA_TYPE);
        let size = header(export_frames::SIZE_HEADER).and_then(|size| size.parse().ok());
        let cut_off = move |cause: String| {
            let message = format!(
                "the export of {target} was cut off, because the server ended or the connection broke ({cause}); \
                 try again"
            );
            Error::new(ErrorCode::Unavailable, message)
        };
        let body = chunks(response).map_err(cut_off.clone()).boxed();
        Ok(Export::new(size, if is_framed { export_frames::decode(body, cut_off) } else { body }))
    }
}
