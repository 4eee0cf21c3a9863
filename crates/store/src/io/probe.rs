//! Checking that a store can be used: that it has our layout, and honours conditional writes.

use bytes::Bytes;
use object_store::path::Path;
use object_store::{PutMode, UpdateVersion};

use crate::io::backend::MOVE_A_STORE;
use crate::io::objects::REWRITE_ATTEMPTS;
use crate::io::{ATTEMPTS, Objects, Put, paths};
use crate::{Error, FORMAT, Result};

impl Objects {
    /// Refuses a folder store that was copied into a bucket, before anything is written there. Its records
    /// would go unseen, and the files that hold them would pass for databases.
    pub async fn check_layout(&self) -> Result<()> {
        let inside = self.list_while(&paths::installation(), None, 1, &|_| Some(true)).await?;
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
    pub async fn prove_conditional_writes(&self) -> Result<()> {
        let key = paths::probe(self.env.id());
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
            let _ = self.delete(&[key]).await;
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
        let body = |word: &str| Bytes::from(format!("{{\"format\":{},\"probe\":\"{word}\"}}\n", FORMAT));
        let mut attempt = 0;
        let mut refusals = 0;
        loop {
            attempt += 1;
            let put = self.put(key, body(content), mode.clone()).await;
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
                match self.get(key).await? {
                    Some((found, version)) if found == body(expected) && !lied => return Ok(version),
                    // S3 may refuse a write for a conflict that passes. Tries that failed prove nothing.
                    _ if matches!(put, Ok(Put::Refused)) && refusals < ATTEMPTS => {}
                    _ => return Err(Error::NoConditionalWrites(fault.into())),
                }
            }
            self.env.back_off(attempt - 1).await;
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
