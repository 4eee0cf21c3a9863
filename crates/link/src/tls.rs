//! TLS for links that may leave this host, with nothing to configure.
//!
//! The listener's key derives from the store's, and it shows the bare public key (RFC 7250). A caller takes no other,
//! so nobody can stand between them. The caller then proves itself inside, as on any link.

use std::io;
use std::sync::Arc;

use dormouse_core::streams::Pipe;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{
    self, ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme, version,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// What comes before the seed in an Ed25519 key's PKCS #8 (RFC 8410, section 7).
const ED25519_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub(crate) struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Tls {
    /// `seed` has 32 bytes.
    pub fn new(seed: &[u8]) -> Self {
        Self::of(seed).expect("any seed makes a key, and the provider has TLS 1.3")
    }

    fn of(seed: &[u8]) -> Result<Self, rustls::Error> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let private = PrivatePkcs8KeyDer::from([&ED25519_PREFIX, seed].concat());
        let key = provider.key_provider.load_private_key(private.into())?;
        let public = key.public_key().expect("an Ed25519 key has one").to_vec();
        let shown = Arc::new(CertifiedKey::new(vec![public.clone().into()], key));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(shown)));
        server.send_tls13_tickets = 0;
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Pinned { public, provider }))
            .with_no_client_auth();
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    pub async fn accept(&self, pipe: Box<dyn Pipe>) -> io::Result<Box<dyn Pipe>> {
        Ok(Box::new(self.acceptor.accept(pipe).await?))
    }

    pub async fn connect(&self, pipe: Box<dyn Pipe>) -> io::Result<Box<dyn Pipe>> {
        let name = ServerName::try_from("dormouse").expect("it is a valid name");
        Ok(Box::new(self.connector.connect(name, pipe).await?))
    }
}

#[derive(Debug)]
struct Pinned {
    public: Vec<u8>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let foreign = || rustls::Error::General("what listens there belongs to another store".into());
        (shown[..] == self.public).then(ServerCertVerified::assertion).ok_or_else(foreign)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        _: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let public = SubjectPublicKeyInfoDer::from(&self.public[..]);
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature_with_raw_key(message, &public, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_caller_takes_only_the_key_of_its_own_store() {
        for (seed, is_taken) in [([1; 32], true), ([2; 32], false)] {
            let (near, far) = tokio::io::duplex(4096);
            let listener = Tls::new(&[1; 32]);
            let caller = Tls::new(&seed);
            let (_, called) = tokio::join!(listener.accept(Box::new(far)), caller.connect(Box::new(near)));
            let refusal = called.err().map(|error| error.to_string());
            assert_eq!(refusal.map(|text| text.contains("another store")), (!is_taken).then_some(true));
        }
    }
}
