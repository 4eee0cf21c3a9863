//! Asking a client for its password, in the way that its role's hash allows.

use dormouse_core::Result;
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::login::{Client, protocol_violation};
use super::scram::{self, Exchange, Keys, Salt};
use super::{Account, Shared, Token};

/// How many rounds of hashing one login may cost, at worst. A role's own hash chooses how many each token takes.
const MAX_ROUNDS: u32 = 1000 * scram::ITERATIONS;

/// What a client has shown that it knows.
pub(super) enum Credential {
    Password,
    Token(Token),
}

/// How a client shows that.
pub(super) enum Proof<'a> {
    Challenge(&'a mut Client),
    Password(&'a str),
}

/// None for a wrong password.
pub(super) async fn authenticate(
    port: &Shared,
    proof: Proof<'_>,
    role: &str,
    user: &str,
    account: Account,
) -> Result<Option<Credential>> {
    let client = match proof {
        Proof::Challenge(client) => client,
        Proof::Password(given) => return Ok(compare(given, role, account).await),
    };
    match account.hash.as_deref().and_then(|hash| hash.strip_prefix("md5")) {
        // That hash is salted with the user's name as the client sends it, so it is of use only if that is the role's.
        Some(hash) if user == role => authenticate_md5(client, user, hash, &account.tokens).await,
        _ => authenticate_scram(port, client, account).await,
    }
}

async fn compare(given: &str, role: &str, account: Account) -> Option<Credential> {
    let same = |left: &str, right: &str| bool::from(left.as_bytes().ct_eq(right.as_bytes()));
    if let Some(token) = account.tokens.into_iter().find(|token| same(&token.text, given)) {
        return Some(Credential::Token(token));
    }
    let is_right = match account.hash {
        None => account.password.is_some_and(|password| same(&password, given)),
        Some(hash) if hash.starts_with("md5") => same(&hash[3..], &md5(given, role.as_bytes())),
        Some(hash) => {
            let (salt, keys) = scram::parse_hash(&hash).filter(|(salt, _)| salt.iterations <= MAX_ROUNDS)?;
            let given = given.to_owned();
            tokio::task::spawn_blocking(move || Keys::of(&given, &salt).matches(&keys)).await.ok()?
        }
    };
    is_right.then_some(Credential::Password)
}

async fn authenticate_scram(
    port: &Shared,
    client: &mut Client,
    account: Account,
) -> Result<Option<Credential>> {
    let (salt, own_keys) = match account.hash.as_deref().and_then(scram::parse_hash) {
        Some((salt, keys)) => (salt, Some(keys)),
        None => (port.key_cache.salt.clone(), None),
    };

    let first = client.challenge(10, format!("{}\0\0", scram::MECHANISM).as_bytes()).await?;
    let first = first.strip_prefix(scram::MECHANISM.as_bytes()).and_then(|remaining| remaining.get(5..));
    let nonce = crate::random::secret().to_le_bytes();
    let exchange = first.and_then(|first| Exchange::begin(first, nonce, &salt));
    let exchange =
        exchange.ok_or_else(|| protocol_violation("SCRAM-SHA-256 with no channel binding was expected"))?;
    let last = client.challenge(11, exchange.challenge.as_bytes()).await?;

    let key_cache = port.key_cache.clone();
    let check = move || {
        let keys_of = |password: &str| -> Keys { key_cache.keys(password, &salt) };
        let keys = own_keys.or_else(|| account.password.as_deref().map(keys_of));
        if let Some(answer) = keys.and_then(|keys| exchange.finish(&last, &keys)) {
            return Some((answer, Credential::Password));
        }
        let Salt { iterations, .. } = salt;
        let mut tokens = account.tokens.into_iter().take((MAX_ROUNDS / iterations) as usize);
        tokens.find_map(|token| {
            Some((exchange.finish(&last, &keys_of(&token.text))?, Credential::Token(token)))
        })
    };
    let Some((answer, credential)) = tokio::task::spawn_blocking(check).await.ok().flatten() else {
        return Ok(None);
    };
    client.send_step(12, answer.as_bytes()).await?;
    Ok(Some(credential))
}

async fn authenticate_md5(
    client: &mut Client,
    user: &str,
    hash: &str,
    tokens: &[Token],
) -> Result<Option<Credential>> {
    let salt = (crate::random::secret() as u32).to_le_bytes();
    let answer = client.challenge(5, &salt).await?;
    let is_right = |hash: &str| bool::from(format!("md5{}\0", md5(hash, &salt)).as_bytes().ct_eq(&answer));
    if is_right(hash) {
        return Ok(Some(Credential::Password));
    }
    Ok(tokens
        .iter()
        .find(|token| is_right(&md5(&token.text, user.as_bytes())))
        .cloned()
        .map(Credential::Token))
}

fn md5(secret: &str, salt: &[u8]) -> String {
    let digest: [u8; 16] = Md5::new().chain_update(secret).chain_update(salt).finalize().into();
    format!("{:032x}", u128::from_be_bytes(digest))
}
