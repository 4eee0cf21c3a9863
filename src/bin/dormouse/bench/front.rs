//! As much of S3's API as Dormouse uses, on loopback and over a [`Link`]. Through it other processes share
//! the bench's store, with the same delay, and their requests are counted.

use std::collections::HashMap;
use std::fmt::Write;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Path as Tail, Query, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use bytes::Bytes;
use dormouse_store::Env;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, PutMode, UpdateVersion};
use tokio_util::task::AbortOnDropHandle;

use super::Result;
use super::link::{Link, PAGE};

pub struct Front {
    pub link: Link,
    /// What a process needs in its environment to use it.
    pub variables: [(&'static str, String); 6],
    _serving: AbortOnDropHandle<std::io::Result<()>>,
}

impl Front {
    pub fn open(link: Link) -> Result<Self> {
        // It checks no signature, so the bucket's name is what keeps this machine's other users out.
        let bucket = format!("b{}{}", Env::system().id(), Env::system().id());
        let (listener, address) = crate::ports::bind(([127, 0, 0, 1], 0).into(), "the bench")?;
        let router = Router::new()
            .route(&format!("/{bucket}"), get(list).post(delete))
            .route(&format!("/{bucket}/{{*key}}"), get(read).put(write))
            .layer(DefaultBodyLimit::disable())
            .with_state(link.clone());
        let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
        let serving = tokio::spawn(axum::serve(listener, router.into_make_service()).into_future());
        let variables = [
            ("DORMOUSE_STORE", format!("s3://{bucket}")),
            ("AWS_ENDPOINT_URL", format!("http://{address}")),
            ("AWS_ALLOW_HTTP", "true".to_owned()),
            ("AWS_REGION", "us-east-1".to_owned()),
            ("AWS_ACCESS_KEY_ID", "bench".to_owned()),
            ("AWS_SECRET_ACCESS_KEY", "bench".to_owned()),
        ];
        Ok(Self { link, variables, _serving: AbortOnDropHandle::new(serving) })
    }
}

type Answer = std::result::Result<Response, StatusCode>;

fn status(error: Error) -> StatusCode {
    match error {
        Error::NotFound { .. } => StatusCode::NOT_FOUND,
        Error::AlreadyExists { .. } | Error::Precondition { .. } => StatusCode::PRECONDITION_FAILED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// The store behind may need either half for a CAS.
fn tag(e_tag: Option<String>, version: Option<String>) -> String {
    format!("{}|{}", e_tag.unwrap_or_default(), version.unwrap_or_default())
}

async fn read(
    State(link): State<Link>,
    Tail(key): Tail<String>,
    method: Method,
    headers: HeaderMap,
) -> Answer {
    let range = headers.get(header::RANGE).and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).into())
    });
    let code = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let options = GetOptions { range, head: method == Method::HEAD, ..GetOptions::default() };
    let found = link.get_opts(&key.into(), options).await.map_err(status)?;
    let (range, meta) = (found.range.clone(), found.meta.clone());
    let headers = [
        (header::ETAG, tag(meta.e_tag, meta.version)),
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::CONTENT_RANGE, format!("bytes {}-{}/{}", range.start, range.end.max(1) - 1, meta.size)),
    ];
    Ok((code, headers, found.bytes().await.map_err(status)?).into_response())
}

async fn write(State(link): State<Link>, Tail(key): Tail<String>, headers: HeaderMap, body: Bytes) -> Answer {
    let half = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let mode = match headers.get(header::IF_MATCH).and_then(|tag| tag.to_str().ok()?.split_once('|')) {
        Some((e_tag, version)) => {
            PutMode::Update(UpdateVersion { e_tag: half(e_tag), version: half(version) })
        }
        None if headers.contains_key(header::IF_MATCH) => return Err(StatusCode::PRECONDITION_FAILED),
        None if headers.contains_key(header::IF_NONE_MATCH) => PutMode::Create,
        None => PutMode::Overwrite,
    };
    // A copy, since the body would keep its connection's whole buffer.
    let stored = link.put_opts(&key.into(), body.to_vec().into(), mode.into()).await.map_err(status)?;
    Ok([(header::ETAG, tag(stored.e_tag, stored.version))].into_response())
}

/// Dormouse's keys have no character that XML would have to escape.
async fn list(State(link): State<Link>, Query(query): Query<HashMap<String, String>>) -> Answer {
    let prefix = query.get("prefix").map(|prefix| Path::from(prefix.as_str()));
    let listing = match query.get("continuation-token").or(query.get("start-after")) {
        Some(after) => link.list_with_offset(prefix.as_ref(), &after.as_str().into()),
        None => link.list(prefix.as_ref()),
    };
    let page: Vec<_> = listing.take(PAGE).try_collect().await.map_err(status)?;
    let mut xml = String::new();
    for object in &page {
        let (key, size, time) = (&object.location, object.size, object.last_modified.to_rfc3339());
        let _ = write!(
            xml,
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>"
        );
    }
    if let Some(last) = page.get(PAGE - 1) {
        let _ = write!(xml, "<NextContinuationToken>{}</NextContinuationToken>", last.location);
    }
    Ok(format!("<ListBucketResult>{xml}</ListBucketResult>").into_response())
}

async fn delete(State(link): State<Link>, body: String) -> Answer {
    let keys = body.split("<Key>").skip(1).filter_map(|rest| Some(rest.split_once("</Key>")?.0));
    let xml: String = keys.clone().map(|key| format!("<Deleted><Key>{key}</Key></Deleted>")).collect();
    let keys: Vec<_> = keys.map(|key| Ok(Path::from(key))).collect();
    for deleted in link.delete_stream(stream::iter(keys).boxed()).collect::<Vec<_>>().await {
        match deleted {
            Ok(_) | Err(Error::NotFound { .. }) => {}
            Err(error) => return Err(status(error)),
        }
    }
    Ok(format!("<DeleteResult>{xml}</DeleteResult>").into_response())
}
