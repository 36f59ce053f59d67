//! Certificates for tests.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// A new CA, and a certificate that it has signed, all in PEM.
pub struct Issued {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl Issued {
    /// For these host names or addresses.
    pub fn new(names: &[&str]) -> Self {
        let issue = || {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.distinguished_name.push(DnType::CommonName, format!("test CA {:x}", rand::random::<u32>()));
            let (authority, key) = (CertifiedIssuer::self_signed(params, KeyPair::generate()?)?, KeyPair::generate()?);
            let names: Vec<_> = names.iter().copied().map(String::from).collect();
            let certificate = CertificateParams::new(names)?.signed_by(&key, &authority)?.pem();
            Ok::<_, rcgen::Error>(Self { authority: authority.pem(), certificate, key: key.serialize_pem() })
        };
        issue().expect("the names are valid")
    }

    /// The files of a TLS Secret or a `--tls-dir`, which trust `authority`.
    pub fn files<'a>(&'a self, authority: &'a str) -> [(&'static str, &'a str); 3] {
        [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", authority)]
    }
}
