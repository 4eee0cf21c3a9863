//! A connection's first packet, which has no type byte.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::protocol_error;

/// PostgreSQL's own limit.
const MAX_BYTES: usize = 10_000;
const CANCEL: u32 = 80_877_102;
const TLS: u32 = 80_877_103;
const GSS: u32 = 80_877_104;
/// Our own, far from any of PostgreSQL's.
const TERMINATE: u32 = 80_880_000;
const HOLD_UNLOGGED: u32 = 80_880_001;

/// What a client says first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Opening {
    /// It asks for TLS.
    Tls,
    /// It asks for GSSAPI encryption.
    Gss,
    /// It asks to cancel the statement of the connection that was given this key.
    Cancel(Vec<u8>),
    /// Only to a writer: end the work of the connection that has this key. The stream closes once it can commit no more.
    Terminate(Vec<u8>),
    /// Only to a writer: store the unlogged tables, and keep them so until the stream closes. It answers with
    /// ReadyForQuery, or an error.
    HoldUnlogged,
    /// It begins a session.
    Startup {
        /// The protocol's major and minor version.
        version: (u16, u16),
        /// Its user, its database and its settings, in order.
        parameters: Vec<(String, String)>,
    },
}

impl Opening {
    /// The start of a session in version 3.0.
    pub fn startup(parameters: Vec<(String, String)>) -> Self {
        Self::Startup { version: (3, 0), parameters }
    }

    /// Reads one, and no byte beyond it: what follows a request for TLS must not be taken as plain text.
    pub async fn read(source: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let length = source.read_u32().await? as usize;
        if !(8..=MAX_BYTES).contains(&length) {
            return Err(protocol_error(
                "this port speaks PostgreSQL's protocol, and that was no start-up message",
            ));
        }
        let mut packet = vec![0; length - 4];
        source.read_exact(&mut packet).await?;
        let (code, body) = packet.split_first_chunk().expect("it has four bytes or more");
        let version = match u32::from_be_bytes(*code) {
            TLS => return Ok(Self::Tls),
            GSS => return Ok(Self::Gss),
            CANCEL => return Ok(Self::Cancel(body.to_vec())),
            TERMINATE => return Ok(Self::Terminate(body.to_vec())),
            HOLD_UNLOGGED => return Ok(Self::HoldUnlogged),
            code => ((code >> 16) as u16, code as u16),
        };
        let text = str::from_utf8(body).map_err(|_| protocol_error("the start-up message is not UTF-8"))?;
        let mut words = text.split('\0');
        let mut parameters = Vec::new();
        while let Some(name) = words.next().filter(|name| !name.is_empty()) {
            let value = words.next().ok_or_else(|| protocol_error("a start-up parameter has no value"))?;
            parameters.push((name.to_owned(), value.to_owned()));
        }
        Ok(Self::Startup { version, parameters })
    }

    /// The packet.
    pub fn encode(&self) -> Vec<u8> {
        let (code, body) = match self {
            Self::Tls => (TLS, Vec::new()),
            Self::Gss => (GSS, Vec::new()),
            Self::Cancel(key) => (CANCEL, key.clone()),
            Self::Terminate(key) => (TERMINATE, key.clone()),
            Self::HoldUnlogged => (HOLD_UNLOGGED, Vec::new()),
            Self::Startup { version: (major, minor), parameters } => {
                let text: String =
                    parameters.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
                (u32::from(*major) << 16 | u32::from(*minor), (text + "\0").into_bytes())
            }
        };
        [&(8 + body.len() as u32).to_be_bytes()[..], &code.to_be_bytes(), &body].concat()
    }
}

/// Removes every start-up parameter called `name`, and gives the value of the last. With none, that is empty.
pub fn take_parameter(parameters: &mut Vec<(String, String)>, name: &str) -> String {
    let last = parameters.extract_if(.., |(other, _)| other == name).last();
    last.map(|(_, value)| value).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(mut bytes: &[u8]) -> io::Result<Opening> {
        Opening::read(&mut bytes).now_or_never().unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

        #[test]
        fn a_damaged_packet_is_refused_or_read_as_one_that_is_sent_on_unchanged(
            damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![Just(0), any::<u8>()]), 0..4),
        ) {
            let sound = Opening::startup(vec![("user".into(), "owner".into()), ("options".into(), "".into())]);
            let mut packet = sound.encode();
            prop_assert_eq!(read(&packet).unwrap(), sound);
            for (at, byte) in damage {
                *at.get_mut(&mut packet) = byte;
            }
            if let Ok(opening) = read(&packet) {
                prop_assert_eq!(read(&opening.encode()).unwrap(), opening);
            }
        }
    }
}
