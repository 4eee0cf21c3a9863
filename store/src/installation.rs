//! What happens once, when a store is opened: proving that it can fence, and reading its record.

use bytes::Bytes;
use object_store::path::Path;
use object_store::{PutMode, UpdateVersion};
use serde::{Deserialize, Serialize};

use crate::backend::MOVE_A_STORE;
use crate::document::{Change, Unknown};
use crate::objects::{ATTEMPTS, Put, REWRITE_ATTEMPTS};
use crate::{Error, Result, Store, keys};

/// The record that a store has one of.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Installation {
    pub id: String,
    /// 256 random bits in hex, from which secrets derive.
    pub key: String,
    #[serde(flatten)]
    unknown: Unknown,
}

impl crate::document::Document for Installation {}

/// What tells one store from another, and the key that all who can read it share. It has no `Debug`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Identity {
    /// A UUID.
    pub id: String,
    /// A secret, from which others derive.
    pub key: String,
}

impl Store {
    /// The store's identity. After [`open`](Self::open) this makes no request.
    #[doc(hidden)]
    pub async fn identity(&self) -> Result<&Identity> {
        let read = async || self.install().await.map(|Installation { id, key, .. }| Identity { id, key });
        self.known_identity().get_or_try_init(read).await
    }

    /// Reads the installation record, and creates it in a new store.
    pub(crate) async fn install(&self) -> Result<Installation> {
        let env = self.env();
        let key = (0..4).map(|_| env.id().to_string()).collect();
        let new = Installation { id: env.uuid(), key, unknown: Unknown::new() };
        let stored = self.load(keys::installation()).await?;
        let create = |stored: &crate::document::Stored<Installation>| {
            Ok(if stored.value.is_some() { Change::Keep } else { Change::Set(new.clone()) })
        };
        let stored = self.update(stored, create).await?;
        stored.value.ok_or_else(|| Error::missing(stored.key))
    }

    /// Refuses a folder store that was copied into a bucket, before anything is written there. Its records
    /// would go unseen, and the files that hold them would pass for databases.
    #[doc(hidden)]
    pub async fn check_layout(&self) -> Result<()> {
        let inside = self.objects().list_while(&keys::installation(), None, 1, |_| Some(true)).await?;
        match inside.first() {
            None => Ok(()),
            Some(object) => Err(Error::BadUrl(format!(
                "the store is a copy of a folder store (it has {}), and a bucket keeps records in another \
                 layout; {MOVE_A_STORE}",
                object.location
            ))),
        }
    }

    /// Proves that both kinds of conditional write succeed when they should, and fail when they should.
    pub(crate) async fn prove_conditional_writes(&self) -> Result<()> {
        let key = keys::probe(self.env().id());
        let proof = async {
            let first = self
                .probe(&key, "first", PutMode::Create, "first", "create-if-absent stored nothing")
                .await?;
            self.probe(&key, "second", PutMode::Create, "first", "create-if-absent replaced an object")
                .await?;
            let replace = PutMode::Update(first);
            self.probe(&key, "third", replace.clone(), "third", "replace-if-unchanged stored nothing")
                .await?;
            self.probe(&key, "fourth", replace, "third", "replace-if-unchanged replaced a changed object")
                .await
        }
        .await;
        if !matches!(proof, Err(Error::Unavailable { .. })) {
            // A probe that stays behind is harmless.
            let _ = self.objects().delete(&[key]).await;
        }
        proof.map(drop)
    }

    /// Writes `content`, and checks that the object then holds `expected`.
    async fn probe(
        &self,
        key: &Path,
        content: &str,
        mode: PutMode,
        expected: &str,
        fault: &str,
    ) -> Result<UpdateVersion> {
        let body =
            |word: &str| Bytes::from(format!("{{\"format\":{},\"probe\":\"{word}\"}}\n", crate::FORMAT));
        let (mut attempt, mut refusals) = (0, 0);
        loop {
            attempt += 1;
            let put = self.objects().put(key, body(content), mode.clone()).await;
            if let Err(error @ Error::Unavailable { reason, .. }) = &put {
                if is_unimplemented(error) {
                    return Err(Error::NoConditionalWrites(reason.clone()));
                }
                if attempt >= REWRITE_ATTEMPTS {
                    return Err(error.clone());
                }
            } else {
                let lied = matches!(put, Ok(Put::Stored(_))) && content != expected;
                refusals += u32::from(matches!(put, Ok(Put::Refused)));
                match self.objects().get(key).await? {
                    Some((found, version)) if found == body(expected) && !lied => return Ok(version),
                    // S3 may refuse a write for a conflict that passes. Tries that failed prove nothing.
                    _ if matches!(put, Ok(Put::Refused)) && refusals < ATTEMPTS => {}
                    _ => return Err(Error::NoConditionalWrites(fault.into())),
                }
            }
            self.env().back_off(attempt - 1).await;
        }
    }
}

/// Whether the client or the server says that it has no such kind of write.
fn is_unimplemented(error: &Error) -> bool {
    let Error::Unavailable { reason, source: Some(source), .. } = error else { return false };
    matches!(**source, object_store::Error::NotImplemented { .. } | object_store::Error::NotSupported { .. })
        || ["NotImplemented", "Not Implemented", "ETag", "If-Match", "If-None-Match"]
            .iter()
            .any(|sign| reason.contains(sign))
}
