//! As much of S3's API as Dormouse uses, on loopback and over a [`BenchStore`]. Through it other processes share
//! the bench's store, with the same delay, and their requests are counted.

use std::collections::HashMap;
use std::fmt::Write;

use axum::Router;
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Path as UrlPath, Query, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use dormouse_core::Env;
use dormouse_delayed_store::PAGE_KEYS;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, PutMode, UpdateVersion};
use tokio_util::task::AbortOnDropHandle;

use super::Result;
use super::store::BenchStore;

pub struct S3Server {
    pub store: BenchStore,
    /// What a process needs in its environment to use it.
    pub variables: [(&'static str, String); 6],
    _serving: AbortOnDropHandle<std::io::Result<()>>,
}

impl S3Server {
    pub fn open(store: BenchStore) -> Result<Self> {
        // It checks no signature, so the bucket's name is what keeps this machine's other users out.
        let bucket = format!("b{}{}", Env::system().id(), Env::system().id());
        let (listener, address) = crate::server::http::bind(([127, 0, 0, 1], 0).into(), "the bench")?;
        let router = Router::new()
            .route(&format!("/{bucket}"), get(list).post(delete))
            .route(&format!("/{bucket}/{{*key}}"), get(read).put(write))
            .layer(DefaultBodyLimit::disable())
            .with_state(store.clone());
        let listener = listener.tap_io(|connection| {
            let _ = connection.set_nodelay(true);
        });
        let serving = tokio::spawn(axum::serve(listener, router.into_make_service()).into_future());
        let variables = [
            ("DORMOUSE_STORE", format!("s3://{bucket}")),
            ("AWS_ENDPOINT_URL", format!("http://{address}")),
            ("AWS_ALLOW_HTTP", "true".to_owned()),
            ("AWS_REGION", "us-east-1".to_owned()),
            ("AWS_ACCESS_KEY_ID", "bench".to_owned()),
            ("AWS_SECRET_ACCESS_KEY", "bench".to_owned()),
        ];
        Ok(Self { store, variables, _serving: AbortOnDropHandle::new(serving) })
    }
}

type HandlerResult = std::result::Result<Response, StatusCode>;

fn status(error: Error) -> StatusCode {
    match error {
        Error::NotFound { .. } => StatusCode::NOT_FOUND,
        Error::AlreadyExists { .. } | Error::Precondition { .. } => StatusCode::PRECONDITION_FAILED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Packs both into one ETag, since the store behind may need either for a CAS.
fn tag(e_tag: Option<String>, version: Option<String>) -> String {
    format!("{}|{}", e_tag.unwrap_or_default(), version.unwrap_or_default())
}

async fn read(
    State(store): State<BenchStore>,
    UrlPath(key): UrlPath<String>,
    method: Method,
    headers: HeaderMap,
) -> HandlerResult {
    let range = headers.get(header::RANGE).and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        let start: u64 = first.parse().ok()?;
        let end = last.parse::<u64>().ok()?.checked_add(1)?;
        Some((start..end).into())
    });
    let code = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let options = GetOptions { range, head: method == Method::HEAD, ..GetOptions::default() };
    let found = store.get_opts(&key.into(), options).await.map_err(status)?;
    let range = found.range.clone();
    let meta = found.meta.clone();
    let headers = [
        (header::ETAG, tag(meta.e_tag, meta.version)),
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::CONTENT_RANGE, format!("bytes {}-{}/{}", range.start, range.end.max(1) - 1, meta.size)),
    ];
    Ok((code, headers, found.bytes().await.map_err(status)?).into_response())
}

async fn write(
    State(store): State<BenchStore>,
    UrlPath(key): UrlPath<String>,
    headers: HeaderMap,
    body: Body,
) -> HandlerResult {
    let non_empty = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let mode = match headers.get(header::IF_MATCH).and_then(|tag| tag.to_str().ok()?.split_once('|')) {
        Some((e_tag, version)) => {
            PutMode::Update(UpdateVersion { e_tag: non_empty(e_tag), version: non_empty(version) })
        }
        None if headers.contains_key(header::IF_MATCH) => return Err(StatusCode::PRECONDITION_FAILED),
        None if headers.contains_key(header::IF_NONE_MATCH) => PutMode::Create,
        None => PutMode::Overwrite,
    };
    let pieces: Vec<_> = body.into_data_stream().try_collect().await.map_err(|_| StatusCode::BAD_REQUEST)?;
    // A copy, since the pieces would keep their connection's buffers. In a real store, a large one delays no other request.
    let content = match pieces.len() {
        0 | 1 => pieces.concat(),
        _ => tokio::task::spawn_blocking(move || pieces.concat()).await.expect("a copy does not panic"),
    };
    let stored = store.put_opts(&key.into(), content.into(), mode.into()).await.map_err(status)?;
    Ok([(header::ETAG, tag(stored.e_tag, stored.version))].into_response())
}

/// Dormouse's keys have no character that XML would have to escape.
async fn list(
    State(store): State<BenchStore>,
    Query(query): Query<HashMap<String, String>>,
) -> HandlerResult {
    let prefix = query.get("prefix").map(|prefix| Path::from(prefix.as_str()));
    let listing = match query.get("continuation-token").or(query.get("start-after")) {
        Some(after) => store.list_with_offset(prefix.as_ref(), &after.as_str().into()),
        None => store.list(prefix.as_ref()),
    };
    let page: Vec<_> = listing.take(PAGE_KEYS).try_collect().await.map_err(status)?;
    let mut xml = String::new();
    for object in &page {
        let key = &object.location;
        let size = object.size;
        let time = object.last_modified.to_rfc3339();
        let _ = write!(
            xml,
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>"
        );
    }
    if let Some(last) = page.get(PAGE_KEYS - 1) {
        let _ = write!(xml, "<NextContinuationToken>{}</NextContinuationToken>", last.location);
    }
    Ok(format!("<ListBucketResult>{xml}</ListBucketResult>").into_response())
}

async fn delete(State(store): State<BenchStore>, body: String) -> HandlerResult {
    let keys = body.split("<Key>").skip(1).filter_map(|after_tag| Some(after_tag.split_once("</Key>")?.0));
    let xml: String = keys.clone().map(|key| format!("<Deleted><Key>{key}</Key></Deleted>")).collect();
    let keys: Vec<_> = keys.map(|key| Ok(Path::from(key))).collect();
    for deleted in store.delete_stream(stream::iter(keys).boxed()).collect::<Vec<_>>().await {
        match deleted {
            Ok(_) | Err(Error::NotFound { .. }) => {}
            Err(error) => return Err(status(error)),
        }
    }
    Ok(format!("<DeleteResult>{xml}</DeleteResult>").into_response())
}
