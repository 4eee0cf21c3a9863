//! The server's half of SCRAM-SHA-256 (RFC 5802 and 7677), with no channel binding.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub(super) const MECHANISM: &str = "SCRAM-SHA-256";
/// The fewest that every client accepts. Our own passwords are random, so more would add nothing.
pub(super) const ITERATIONS: u32 = 4096;

/// How many passwords' keys are cached.
const CACHE_CAPACITY: usize = 16_384;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Salt {
    bytes: Vec<u8>,
    pub iterations: u32,
}

/// What a server keeps of a password.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    stored: [u8; 32],
    server: [u8; 32],
}

impl Keys {
    pub fn of(password: &str, salt: &Salt) -> Self {
        let salted =
            pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password.as_bytes(), &salt.bytes, salt.iterations);
        Self {
            stored: Sha256::digest(sign(&salted, "Client Key")).into(),
            server: sign(&salted, "Server Key"),
        }
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.stored.ct_eq(&other.stored).into()
    }
}

/// Reads a hash as PostgreSQL keeps it: `SCRAM-SHA-256$ITERATIONS:SALT$STORED:SERVER`.
pub(super) fn parse_hash(hash: &str) -> Option<(Salt, Keys)> {
    let [MECHANISM, iterations, salt, stored, server] = hash.split(['$', ':']).collect::<Vec<_>>()[..] else {
        return None;
    };
    let key = |text| STANDARD.decode(text).ok()?.try_into().ok();
    let iterations = iterations.parse().ok().filter(|count| *count > 0)?;
    Some((
        Salt { bytes: STANDARD.decode(salt).ok()?, iterations },
        Keys { stored: key(stored)?, server: key(server)? },
    ))
}

/// The keys of passwords. A client does not say which token it has, so its proof is tried with each. One salt
/// for the life of the port makes that cheap.
pub(super) struct KeyCache {
    /// For a role that has no hash of its own.
    pub salt: Salt,
    known: quick_cache::sync::Cache<(String, Salt), Keys>,
}

impl KeyCache {
    pub fn new() -> Self {
        let salt = Salt { bytes: crate::random::secret().to_le_bytes().into(), iterations: ITERATIONS };
        Self { salt, known: quick_cache::sync::Cache::new(CACHE_CAPACITY) }
    }

    /// The first time, this takes a millisecond or two.
    pub fn keys(&self, password: &str, salt: &Salt) -> Keys {
        let entry = (password.to_owned(), salt.clone());
        self.known.get(&entry).unwrap_or_else(|| {
            let keys = Keys::of(password, salt);
            self.known.insert(entry, keys);
            keys
        })
    }
}

pub(super) struct Exchange {
    /// What the client's last message must start with.
    expected: String,
    client_first: String,
    pub challenge: String,
}

impl Exchange {
    /// None unless `first` is a client's first message.
    pub fn begin(first: &[u8], nonce: [u8; 16], salt: &Salt) -> Option<Self> {
        let (header, bare) = str::from_utf8(first).ok()?.split_at_checked(3)?;
        if !matches!(header, "n,," | "y,,") {
            return None;
        }
        let theirs = bare.split(',').nth(1)?.strip_prefix("r=")?;
        let nonce = format!("{theirs}{}", STANDARD.encode(nonce));
        Some(Self {
            expected: format!("c={},r={nonce}", STANDARD.encode(header)),
            client_first: bare.to_owned(),
            challenge: format!("r={nonce},s={},i={}", STANDARD.encode(&salt.bytes), salt.iterations),
        })
    }

    /// The server's last message, if the client's proves that it has the password.
    pub fn finish(&self, last: &[u8], keys: &Keys) -> Option<String> {
        let (said, proof) = str::from_utf8(last).ok()?.rsplit_once(",p=")?;
        if said != self.expected {
            return None;
        }
        let proof: [u8; 32] = STANDARD.decode(proof).ok()?.try_into().ok()?;
        let transcript = format!("{},{},{said}", self.client_first, self.challenge);
        let signature = sign(&keys.stored, &transcript);
        let client_key: Vec<u8> =
            proof.iter().zip(signature).map(|(proof, signature)| proof ^ signature).collect();
        let answer = || format!("v={}", STANDARD.encode(sign(&keys.server, &transcript)));
        bool::from(Sha256::digest(client_key)[..].ct_eq(&keys.stored)).then(answer)
    }
}

fn sign(key: &[u8], text: &str) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes any key");
    mac.chain_update(text).finalize().into_bytes().into()
}

#[cfg(test)]
mod tests {
    use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

    use super::*;

    #[test]
    fn only_the_password_gets_in_and_a_proof_is_good_for_one_exchange() {
        let cache = KeyCache::new();
        let ours = (cache.salt.clone(), cache.keys("secret", &cache.salt));
        let theirs = parse_hash(&postgres_protocol::password::scram_sha_256(b"secret")).unwrap();
        for (salt, keys) in [ours, theirs] {
            for (password, gets_in) in [("secret", true), ("Secret", false)] {
                let mut client = ScramSha256::new(password.as_bytes(), ChannelBinding::unrequested());
                let [exchange, later] =
                    [1, 2].map(|nonce| Exchange::begin(client.message(), [nonce; 16], &salt).unwrap());
                client.update(exchange.challenge.as_bytes()).unwrap();
                assert_eq!(later.finish(client.message(), &keys), None);
                let answer = exchange.finish(client.message(), &keys);
                assert_eq!(answer.is_some_and(|answer| client.finish(answer.as_bytes()).is_ok()), gets_in);
                assert_eq!(exchange.finish(format!("{},p=", exchange.expected).as_bytes(), &keys), None);
            }
        }
    }

    #[test]
    fn a_first_message_that_is_malformed_or_binds_the_channel_is_refused() {
        for first in ["", "n,", "n,,n=", "n,,n=,x=1", "p=tls-server-end-point,,n=,r=1", "n,é,n=,r=1"] {
            assert!(Exchange::begin(first.as_bytes(), [0; 16], &KeyCache::new().salt).is_none(), "{first}");
        }
    }
}
