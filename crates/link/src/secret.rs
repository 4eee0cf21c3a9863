//! The secrets that derive from a store's key.

use std::fmt;
use std::sync::Arc;

use dormouse_core::{BranchRef, DatabaseName, Id};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

/// No database can have this name.
const NO_DATABASE: &str = "_";

/// The key of a store's [`Identity`](dormouse_store::Identity). It is never sent over a network.
#[derive(Clone)]
pub struct Secret {
    key: Arc<str>,
    #[cfg(feature = "tls")]
    tls: Arc<std::sync::OnceLock<crate::tls::Tls>>,
}

impl Secret {
    /// What each [token](Self::token) starts with.
    pub const TOKEN_PREFIX: &str = "dm1.";

    /// The secret with this key.
    pub fn new(key: &str) -> Self {
        Self {
            key: key.into(),
            #[cfg(feature = "tls")]
            tls: Arc::default(),
        }
    }

    /// The bearer token with which a gateway asks a controller for a wake. It is good for nothing else.
    pub fn wake_token(&self) -> String {
        hex(&self.sign(&[b"wake"]))
    }

    /// The password of the branch that has this id.
    pub fn password(&self, branch: Id) -> String {
        hex(&self.sign(&[b"password", branch.to_string().as_bytes()])[..16])
    }

    /// The password that was generated with this id, for a role of that branch.
    pub fn generated_password(&self, branch: Id, id: Id) -> String {
        hex(&self.sign(&[b"generated password", branch.to_string().as_bytes(), id.to_string().as_bytes()])
            [..16])
    }

    /// Whether `token` is [`wake_token`](Self::wake_token), in a time that does not show where they differ.
    pub fn is_wake_token(&self, token: &[u8]) -> bool {
        self.wake_token().as_bytes().ct_eq(token).into()
    }

    /// The text of the token that has this id. One that manages databases by prefix has no `db`.
    pub fn token(&self, db: Option<&DatabaseName>, id: Id) -> String {
        let db = db.map_or(NO_DATABASE, DatabaseName::as_str);
        let proof = self.sign(&[b"token", db.as_bytes(), id.to_string().as_bytes()]);
        format!("{}{db}.{id}.{}", Self::TOKEN_PREFIX, hex(&proof[..20]))
    }

    /// The database and the id of a [token](Self::token), if it is one that this store gave out.
    pub fn read_token(&self, text: &str) -> Option<(Option<DatabaseName>, Id)> {
        let mut parts = text.strip_prefix(Self::TOKEN_PREFIX)?.split('.');
        let db = parts.next()?.parse().ok();
        let id = parts.next()?.parse().ok()?;
        bool::from(self.token(db.as_ref(), id).as_bytes().ct_eq(text.as_bytes())).then_some((db, id))
    }

    #[cfg(feature = "tls")]
    pub(crate) fn tls(&self) -> &crate::tls::Tls {
        self.tls.get_or_init(|| crate::tls::Tls::new(&self.sign(&[b"tls"])))
    }

    /// What `speaker` says to show that it has the key. It is good for one handshake.
    pub(crate) fn proof(&self, speaker: &str, target: &BranchRef, nonces: [Nonce; 2]) -> Proof {
        let nonces: Vec<u8> = nonces.as_flattened().iter().flat_map(|half| half.to_be_bytes()).collect();
        Proof(self.sign(&[speaker.as_bytes(), target.to_string().as_bytes(), &nonces]))
    }

    fn sign(&self, parts: &[&[u8]]) -> Vec<u8> {
        let mut mac = Hmac::<Sha256>::new_from_slice(self.key.as_bytes()).expect("HMAC takes any key");
        for part in parts {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        mac.finalize().into_bytes().to_vec()
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

pub(crate) type Nonce = [u64; 2];

#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Proof(#[serde(with = "serde_bytes")] Vec<u8>);

impl Proof {
    pub fn matches(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}
