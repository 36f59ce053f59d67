//! TLS settings from the three PEM files that cert-manager writes.
//!
//! On the peer port each end shows a certificate that the CA signed. Names are not checked there: nodes are dialed by
//! address, and the [handshake](crate::handshake) that follows proves which cluster they belong to.

use std::sync::Arc;

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};

use crate::text;

/// While a file of this name is beside the three, a node also takes connections without TLS, and dials a peer without
/// it if the peer has none. That is how TLS is switched on or off in a running cluster.
pub const ALLOW_PLAINTEXT_FILE: &str = "allow-plaintext";

/// Whether a failed TLS handshake may mean that the other end has no TLS, as opposed to a certificate being refused.
pub fn may_be_plaintext(error: &std::io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    !matches!(cause, Some(rustls::Error::AlertReceived(_) | rustls::Error::InvalidCertificate(_)))
}

/// Why a set of PEM files cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{0} has no certificate in PEM format")]
    NoCertificate(&'static str),
    #[error("tls.key has no unencrypted private key in PEM format")]
    NoKey,
    #[error("tls.key cannot be used with tls.crt: {0}")]
    Mismatch(rustls::Error),
    #[error("ca.crt cannot be used: {0}")]
    Authority(String),
    #[error("tls.crt must be current, signed by ca.crt, and fit for both server and client authentication: {0}")]
    Untrusted(rustls::Error),
    #[error(transparent)]
    Other(#[from] rustls::Error),
}

/// What a node or the operator shows on the peer port, and whom it trusts there.
pub struct Identity {
    own: Arc<CertifiedKey>,
    listeners: Arc<SignedBy>,
    dialers: Arc<dyn ClientCertVerifier>,
    dialer: Arc<ClientConfig>,
    listener: Arc<ServerConfig>,
}

impl Identity {
    pub fn from_pem(certificate: &[u8], key: &[u8], authority: &[u8]) -> Result<Self, TlsError> {
        let (provider, own) = (Arc::new(provider()), certified_key(certificate, key)?);
        let mut roots = RootCertStore::empty();
        for root in certificates("ca.crt", authority)? {
            roots.add(root).map_err(|error| TlsError::Authority(error.to_string()))?;
        }
        let roots = Arc::new(roots);
        let dialers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let dialers = dialers.map_err(|error| TlsError::Authority(error.to_string()))?;
        let listeners = Arc::new(SignedBy { roots, provider: provider.clone() });

        let shown = Arc::new(SingleCertAndKey::from(own.clone()));
        let dialer = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let mut dialer = dialer
            .dangerous()
            .with_custom_certificate_verifier(listeners.clone())
            .with_client_cert_resolver(shown.clone());
        // Every peer goes by one name, so a session could only be offered to the wrong one.
        dialer.resumption = rustls::client::Resumption::disabled();
        let listener = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let mut listener = listener.with_client_cert_verifier(dialers.clone()).with_cert_resolver(shown);
        listener.send_tls13_tickets = 0;
        Ok(Self { own, listeners, dialers, dialer: dialer.into(), listener: listener.into() })
    }

    /// Whether peers that have the same files would accept each other at this time.
    pub fn check(&self, now: UnixTime) -> Result<(), TlsError> {
        let (leaf, rest) = self.own.cert.split_first().ok_or(TlsError::NoCertificate("tls.crt"))?;
        self.listeners.verify_server_cert(leaf, rest, &peer_name(), &[], now).map_err(TlsError::Untrusted)?;
        self.dialers.verify_client_cert(leaf, rest, now).map(drop).map_err(TlsError::Untrusted)
    }

    pub fn dialer(&self) -> Arc<ClientConfig> {
        self.dialer.clone()
    }

    pub fn listener(&self) -> Arc<ServerConfig> {
        self.listener.clone()
    }
}

/// The name to dial a peer port by.
pub fn peer_name() -> ServerName<'static> {
    ServerName::try_from("peer.ringcache.dev").expect("a valid name")
}

/// For the ports of clients, who show a password and no certificate.
pub fn for_clients(certificate: &[u8], key: &[u8]) -> Result<Arc<ServerConfig>, TlsError> {
    let shown = Arc::new(SingleCertAndKey::from(certified_key(certificate, key)?));
    let builder = ServerConfig::builder_with_provider(provider().into());
    Ok(builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_cert_resolver(shown).into())
}

/// The cryptography behind TLS.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is small, and the Kubernetes client uses it")]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn certificates(file: &'static str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = text::decode(pem).unwrap_or_default();
    let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::ok).collect();
    all.filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate(file))
}

fn certified_key(certificate: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>, TlsError> {
    let chain = certificates("tls.crt", certificate)?;
    let key = PrivateKeyDer::from_pem_slice(text::decode(key).unwrap_or_default().as_bytes());
    let key = key.map_err(|_| TlsError::NoKey)?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(TlsError::Mismatch)
}

/// Accepts a current certificate of any name that one of the roots has signed.
#[derive(Debug)]
struct SignedBy {
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for SignedBy {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (leaf, algorithms) = (ParsedCertificate::try_from(leaf)?, self.provider.signature_verification_algorithms);
        verify_server_cert_signed_by_trust_anchor(&leaf, &self.roots, intermediates, now, algorithms.all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, signer, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, signer, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
