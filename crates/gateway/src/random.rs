//! Randomness for secrets and nonces.

/// A number that no one can predict.
#[expect(clippy::disallowed_methods, reason = "a secret must not come from a source that can be seeded")]
pub(crate) fn secret() -> u128 {
    rand::random()
}
