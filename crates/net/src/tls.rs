//! TLS 1.3 with raw Ed25519 public keys (RFC 7250) on both ends.
//!
//! There are no certificates, names or clocks: a key is in the expected set or it is refused.
//! Nothing is resumed, so every connection proves both keys afresh.

use std::collections::HashSet;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{cipher_suite, kx_group, sign};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError,
    PeerIncompatible, ServerConfig, SignatureScheme,
};

use crate::{NetError, PublicKey, SecretKey};

/// The DER that precedes the 32 key bytes in a SubjectPublicKeyInfo and in PKCS #8 (RFC 8410).
const PUBLIC_DER: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_DER: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Our key in the form that rustls signs with.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    key: Arc<CertifiedKey>,
    provider: Arc<CryptoProvider>,
}

impl Identity {
    pub(crate) fn new(key: &SecretKey) -> Self {
        let secret = [SECRET_DER, key.seed()].concat();
        let signer = sign::any_eddsa_type(&secret.into()).expect("the DER is well formed");
        let public = [PUBLIC_DER, key.public().as_bytes()].concat();
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange but builds anywhere")]
        let provider = CryptoProvider {
            cipher_suites: vec![
                cipher_suite::TLS13_AES_128_GCM_SHA256,
                cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            ],
            kx_groups: vec![kx_group::X25519],
            ..rustls::crypto::ring::default_provider()
        };
        Self {
            key: Arc::new(CertifiedKey::new(vec![public.into()], signer)),
            provider: Arc::new(provider),
        }
    }

    pub(crate) fn client(&self, server: PublicKey, protocols: Vec<Vec<u8>>) -> ClientConfig {
        let key = AlwaysResolvesClientRawPublicKeys::new(self.key.clone());
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the suites are TLS 1.3 suites")
            .dangerous()
            .with_custom_certificate_verifier(self.verifier([server].into()))
            .with_client_cert_resolver(Arc::new(key));
        config.resumption = Resumption::disabled();
        config.enable_sni = false;
        config.alpn_protocols = protocols;
        config
    }

    pub(crate) fn server(&self, keys: HashSet<PublicKey>, protocols: Vec<Vec<u8>>) -> ServerConfig {
        let key = AlwaysResolvesServerRawPublicKeys::new(self.key.clone());
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the suites are TLS 1.3 suites")
            .with_client_cert_verifier(self.verifier(keys))
            .with_cert_resolver(Arc::new(key));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config.alpn_protocols = protocols;
        config
    }

    fn verifier(&self, keys: HashSet<PublicKey>) -> Arc<KnownKeys> {
        Arc::new(KnownKeys { keys, provider: self.provider.clone() })
    }
}

/// The key in what TLS calls a certificate.
pub(crate) fn key_in(presented: &CertificateDer<'_>) -> Option<PublicKey> {
    Some(PublicKey::from_bytes(presented.strip_prefix(PUBLIC_DER)?.try_into().ok()?))
}

#[derive(Debug)]
struct KnownKeys {
    keys: HashSet<PublicKey>,
    provider: Arc<CryptoProvider>,
}

impl KnownKeys {
    fn check(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        let key = key_in(presented).ok_or(CertificateError::BadEncoding)?;
        if self.keys.contains(&key) {
            return Ok(());
        }
        Err(CertificateError::Other(OtherError(Arc::new(NetError::WrongKey(key)))).into())
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! proof_of_key {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &self.provider.signature_verification_algorithms;
            let key = presented.as_ref().into();
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KnownKeys {
    proof_of_key!();

    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for KnownKeys {
    proof_of_key!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented).map(|()| ClientCertVerified::assertion())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{key, refusing_listener};
    use crate::{Dialer, Service};

    #[tokio::test]
    async fn showing_a_known_key_without_its_secret_gets_nothing() {
        let (address, accepted) = refusing_listener();
        let mut dialer = Dialer::new(&key(3), Service::Mesh);
        let shown = Identity::new(&key(2)).key.cert.clone();
        dialer.identity.key = Arc::new(CertifiedKey::new(shown, dialer.identity.key.key.clone()));
        let connection = dialer.dial(&address, key(1).public()).await.unwrap();
        assert!(connection.split(10).0.recv().await.is_err());
        assert!(!accepted.is_finished());
    }
}
