//! What a client hands back to go on with its stream.
//!
//! A baton has a secret, which is what lets it use a stream that the gateway keeps. It also has the
//! session's state, so that a gateway that does not have the stream (it restarted, or evicted it) can
//! make it again. That state is not signed and need not be: it holds only what the client could set
//! on a new stream with SQL of its own.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dormouse_core::sql::SessionState;
use dormouse_core::{BranchRef, Error, Result};
use serde::Deserialize;

/// Far more than every pragma takes.
pub(crate) const MAX_BYTES: usize = 16 << 10;

/// Which stream a baton is for, and which of that stream's batons it is.
#[derive(Clone, Copy, Deserialize)]
pub(crate) struct BatonId {
    /// The gateway that gave it out.
    pub gateway: u64,
    /// Its position among all the batons that this gateway gave out.
    pub serial: u64,
    pub stream: u128,
    /// Counts the stream's batons, across gateways.
    #[serde(rename = "turn")]
    pub sequence: u64,
    pub secret: u128,
}

#[derive(Deserialize)]
pub(crate) struct Baton {
    #[serde(rename = "ticket")]
    pub baton_id: BatonId,
    pub state: SessionState,
}

impl Baton {
    pub fn encode(baton_id: BatonId, state: &SessionState, target: &BranchRef) -> String {
        // serde reads a struct from an array of its fields too, and that is shorter.
        let BatonId { gateway, serial, stream, sequence, secret } = baton_id;
        let mut bytes = serde_json::to_vec(&((gateway, serial, stream, sequence, secret), state))
            .expect("these types always serialize");
        bytes.extend(checksum(&bytes, target));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(text: &str, target: &BranchRef) -> Result<Self> {
        Self::try_decode(text, target).ok_or_else(|| {
            Error::invalid(format!(
                "the baton is not one that {target} gave out; send a null baton to open a new stream"
            ))
        })
    }

    fn try_decode(text: &str, target: &BranchRef) -> Option<Self> {
        if text.len() > MAX_BYTES {
            return None;
        }
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (json, sum) = bytes.split_last_chunk()?;
        if checksum(json, target) != *sum {
            return None;
        }
        serde_json::from_slice(json).ok()
    }
}

/// Catches a baton that was damaged, or sent to the wrong branch.
pub(crate) fn checksum(json: &[u8], target: &BranchRef) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    for part in [target.db.as_str().as_bytes(), b"/", target.branch.as_str().as_bytes(), json] {
        hasher.update(part);
    }
    hasher.finalize().to_le_bytes()
}
