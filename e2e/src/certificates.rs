//! Certificates for tests.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};

/// A certificate authority that a test has made up.
pub struct Authority(pub CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("test CA {:x}", rand::random::<u32>()));
        Self(KeyPair::generate().and_then(|key| CertifiedIssuer::self_signed(params, key)).expect("a CA can be made"))
    }

    /// For these host names or addresses. With no usages, the certificate is fit for all.
    pub fn issue(&self, names: &[&str], usages: &[ExtendedKeyUsagePurpose]) -> Issued {
        let issue = || {
            let mut params = CertificateParams::new(names.iter().copied().map(String::from).collect::<Vec<_>>())?;
            params.extended_key_usages = usages.into();
            let key = KeyPair::generate()?;
            let certificate = params.signed_by(&key, &self.0)?.pem();
            Ok::<_, rcgen::Error>(Issued { authority: self.0.pem(), certificate, key: key.serialize_pem() })
        };
        issue().expect("the names are valid")
    }
}

/// A CA, and a certificate that it has signed, all in PEM.
pub struct Issued {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl Issued {
    /// From a new CA.
    pub fn new(names: &[&str]) -> Self {
        Authority::generate().issue(names, &[])
    }

    /// The files of a TLS Secret or a `--tls-dir`, which trust `authority`.
    pub fn files<'a>(&'a self, authority: &'a str) -> [(&'static str, &'a str); 3] {
        [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", authority)]
    }
}
