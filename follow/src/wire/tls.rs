//! What a `rediss://` connection trusts, and what it shows.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use ringcache_topology::{text, tls};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        ResolvesClientCert, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    sign::CertifiedKey,
};
use tokio_rustls::TlsConnector;

use super::dial::read;
use crate::{
    endpoint::TlsFiles,
    failure::{Failure, Reason, Side},
};

/// The TLS of one side, with its files read.
pub struct Tls {
    pub connector: TlsConnector,
    identity: Arc<Identity>,
}

impl Tls {
    pub async fn new(side: Side, files: &TlsFiles) -> Result<Self, Failure> {
        let provider = Arc::new(tls::provider());
        let given = match &files.ca {
            Some(path) => certificates(path).await?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(given.clone());
        let authorities = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        let authorities =
            authorities.map_err(|_| Failure::invalid(format!("there is no CA to trust; give --{side}-ca")))?;
        let key = match &files.identity {
            Some((certificate, key)) => Some(certified_key(certificate, key, &provider).await?.into()),
            None => None,
        };
        let identity = Arc::new(Identity { key, was_asked_for: false.into() });
        let builder = ClientConfig::builder_with_provider(provider);
        let builder =
            builder.with_safe_default_protocol_versions().map_err(|error| Failure::invalid(error.to_string()))?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Trust { authorities, given }));
        Ok(Self { connector: Arc::new(builder.with_client_cert_resolver(identity.clone())).into(), identity })
    }

    /// For a connection that has ended before its first reply. Under TLS 1.3 that is all that a refused client sees.
    pub fn refusal(&self, side: Side) -> Option<Failure> {
        let message = match self.identity.key {
            None => format!("the {side} asks for a client certificate; give --{side}-cert and --{side}-key"),
            Some(_) => format!(
                "the {side} refuses the certificate of --{side}-cert; it must be signed by a CA that the {side} trusts"
            ),
        };
        self.identity.was_asked_for.load(Relaxed).then(|| Failure::new(Reason::CertificateRefused, message))
    }
}

async fn pem(path: &Path) -> Result<String, Failure> {
    let invalid = |error: &dyn std::error::Error| Failure::invalid(format!("{}: {error}", path.display()));
    text::decode(&read(path).await.map_err(|error| invalid(&error))?).map_err(|error| invalid(&error))
}

async fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Failure> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem(path).await?.as_bytes()).flatten().collect();
    let none = || Failure::invalid(format!("{} has no certificate in PEM format", path.display()));
    Some(found).filter(|found| !found.is_empty()).ok_or_else(none)
}

async fn certified_key(certificate: &Path, key: &Path, provider: &CryptoProvider) -> Result<CertifiedKey, Failure> {
    let invalid = |problem: String| Failure::invalid(format!("{} {problem}", key.display()));
    let private = PrivateKeyDer::from_pem_slice(pem(key).await?.as_bytes());
    let private = private.map_err(|_| invalid("has no unencrypted private key in PEM format".into()))?;
    CertifiedKey::from_der(certificates(certificate).await?, private, provider)
        .map_err(|error| invalid(format!("cannot be used with {}: {error}", certificate.display())))
}

/// The follower's certificate, if it has one.
#[derive(Debug)]
struct Identity {
    key: Option<Arc<CertifiedKey>>,
    was_asked_for: AtomicBool,
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked_for.store(true, Relaxed);
        self.key.clone()
    }

    fn has_certs(&self) -> bool {
        self.key.is_some()
    }
}

/// Trusts what the authorities have signed, and a server whose own certificate was given as an authority. `openssl req
/// -x509` makes such certificates, and they often hold no name.
#[derive(Debug)]
struct Trust {
    authorities: Arc<WebPkiServerVerifier>,
    given: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.given.contains(own) {
            true => Ok(ServerCertVerified::assertion()),
            false => self.authorities.verify_server_cert(own, intermediates, name, ocsp, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.supported_verify_schemes()
    }
}
