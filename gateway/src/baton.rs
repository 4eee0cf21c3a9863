//! What a client hands back to go on with its stream.
//!
//! A baton has a secret, which is what lets it use a stream that the gateway keeps. It also has the
//! session's state, so that a gateway that does not have the stream (it restarted, or evicted it) can
//! make it again. That state is not signed and need not be: it holds only what the client could set
//! on a new stream with SQL of its own.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dormouse_wire::sql::SessionState;
use dormouse_wire::{BranchRef, Error, Result};
use serde::Deserialize;

/// Far more than every pragma takes.
pub(crate) const MAX_BYTES: usize = 16 << 10;

/// Which stream a baton is for, and which of its turns.
#[derive(Clone, Copy, Deserialize)]
pub(crate) struct Ticket {
    /// The gateway that gave it out.
    pub gateway: u64,
    /// Its place among all that this gateway gave out.
    pub serial: u64,
    pub stream: u128,
    /// Counts the stream's batons, across gateways.
    pub turn: u64,
    pub secret: u128,
}

#[derive(Deserialize)]
pub(crate) struct Baton {
    pub ticket: Ticket,
    pub state: SessionState,
}

impl Baton {
    pub fn encode(ticket: Ticket, state: &SessionState, target: &BranchRef) -> String {
        // serde reads a struct from an array of its fields too, and that is shorter.
        let Ticket { gateway, serial, stream, turn, secret } = ticket;
        let mut bytes = serde_json::to_vec(&((gateway, serial, stream, turn, secret), state))
            .expect("these types always serialize");
        bytes.extend(checksum(&bytes, target));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(text: &str, target: &BranchRef) -> Result<Self> {
        let bytes = (text.len() <= MAX_BYTES).then(|| URL_SAFE_NO_PAD.decode(text).ok()).flatten();
        bytes
            .as_deref()
            .and_then(<[u8]>::split_last_chunk)
            .filter(|(json, sum)| checksum(json, target) == **sum)
            .and_then(|(json, _)| serde_json::from_slice(json).ok())
            .ok_or_else(|| {
                Error::invalid(format!(
                    "the baton is not one that {target} gave out; send a null baton to open a new stream"
                ))
            })
    }
}

/// Catches a baton that was damaged, or sent to the wrong branch.
pub(crate) fn checksum(json: &[u8], target: &BranchRef) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    [target.db.as_str().as_bytes(), b"/", target.branch.as_str().as_bytes(), json]
        .iter()
        .for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// A number that no one can predict.
#[expect(clippy::disallowed_methods, reason = "a secret must not come from a source that can be seeded")]
pub(crate) fn secret() -> u128 {
    rand::random()
}
