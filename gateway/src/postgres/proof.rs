//! Asking a client for its password, in the way that its role's hash allows.

use dormouse_wire::Result;
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::login::{Client, violation};
use super::scram::{self, Exchange, Keys, Salt};
use super::{Account, Shared, Token};

/// How many rounds of hashing one login may cost, at worst. A role's own hash chooses how many each token takes.
const MAX_ROUNDS: u32 = 1000 * scram::ITERATIONS;

/// What a client has shown that it knows.
pub(super) enum Proved {
    Password,
    Token(Token),
}

/// None for a wrong password.
pub(super) async fn ask(
    port: &Shared,
    client: &mut Client,
    role: &str,
    user: &str,
    account: Account,
) -> Result<Option<Proved>> {
    match account.hash.as_deref().and_then(|hash| hash.strip_prefix("md5")) {
        // That hash is salted with the user's name as the client sends it, so it is of use only if that is the role's.
        Some(hash) if user == role => ask_md5(client, user, hash, &account.tokens).await,
        _ => ask_scram(port, client, account).await,
    }
}

async fn ask_scram(port: &Shared, client: &mut Client, account: Account) -> Result<Option<Proved>> {
    let own = account.hash.as_deref().and_then(scram::parse_hash);
    let (salt, own_keys) = own.map_or((port.salted.salt.clone(), None), |(salt, keys)| (salt, Some(keys)));

    let first = client.ask(10, format!("{}\0\0", scram::MECHANISM).as_bytes()).await?;
    let first = first.strip_prefix(scram::MECHANISM.as_bytes()).and_then(|rest| rest.get(5..));
    let nonce = crate::baton::secret().to_le_bytes();
    let exchange = first.and_then(|first| Exchange::begin(first, nonce, &salt));
    let exchange = exchange.ok_or_else(|| violation("SCRAM-SHA-256 with no channel binding was expected"))?;
    let last = client.ask(11, exchange.challenge.as_bytes()).await?;

    let salted = port.salted.clone();
    let check = move || {
        let keys_of = |password: &str| -> Keys { salted.keys(password, &salt) };
        let keys = own_keys.or_else(|| account.password.as_deref().map(keys_of));
        if let Some(answer) = keys.and_then(|keys| exchange.finish(&last, &keys)) {
            return Some((answer, Proved::Password));
        }
        let Salt { iterations, .. } = salt;
        let mut tokens = account.tokens.into_iter().take((MAX_ROUNDS / iterations) as usize);
        tokens.find_map(|token| Some((exchange.finish(&last, &keys_of(&token.text))?, Proved::Token(token))))
    };
    let Some((answer, proved)) = tokio::task::spawn_blocking(check).await.ok().flatten() else {
        return Ok(None);
    };
    client.tell(12, answer.as_bytes()).await?;
    Ok(Some(proved))
}

async fn ask_md5(client: &mut Client, user: &str, hash: &str, tokens: &[Token]) -> Result<Option<Proved>> {
    let salt = (crate::baton::secret() as u32).to_le_bytes();
    let answer = client.ask(5, &salt).await?;
    let is_right = |hash: &str| bool::from(format!("md5{}\0", md5(hash, &salt)).as_bytes().ct_eq(&answer));
    if is_right(hash) {
        return Ok(Some(Proved::Password));
    }
    Ok(tokens.iter().find(|token| is_right(&md5(&token.text, user.as_bytes()))).cloned().map(Proved::Token))
}

fn md5(secret: &str, salt: &[u8]) -> String {
    let digest: [u8; 16] = Md5::new().chain_update(secret).chain_update(salt).finalize().into();
    format!("{:032x}", u128::from_be_bytes(digest))
}
