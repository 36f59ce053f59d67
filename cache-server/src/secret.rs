//! A secret in a file that may be replaced while the node runs, as a mounted Secret is.

use std::{
    io,
    path::PathBuf,
    time::{Duration, Instant},
};

use parking_lot::RwLock;
use ringcache_topology::text;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

/// How many earlier secrets can still be in their overlap.
const MAX_RETIRED: usize = 4;

/// Secrets are compared by digest, so that the time taken does not even tell their length.
type Fingerprint = [u8; 32];

/// A password in a file that may change while the node runs.
pub struct SecretFile {
    path: PathBuf,
    overlap: Duration,
    secrets: RwLock<Secrets>,
}

#[derive(Default)]
struct Secrets {
    current: Vec<u8>,
    fingerprint: Fingerprint,
    /// Each with the moment at which it was replaced, the latest first.
    retired: Vec<(Fingerprint, Instant)>,
}

/// Why a password's file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0} is empty")]
    Empty(PathBuf),
}

impl SecretFile {
    /// A secret goes on matching for `overlap` after the file has changed.
    pub fn open(path: PathBuf, overlap: Duration) -> Result<Self, SecretError> {
        let file = Self { path, overlap, secrets: RwLock::default() };
        file.reload().map(|()| file)
    }

    /// After an error the secret stays as it was.
    pub fn reload(&self) -> Result<(), SecretError> {
        let bytes = std::fs::read(&self.path).map_err(|error| SecretError::Unreadable(self.path.clone(), error))?;
        let secret = Some(text::secret(&bytes)).filter(|secret| !secret.is_empty());
        let secret = secret.ok_or_else(|| SecretError::Empty(self.path.clone()))?;
        let Secrets { current, fingerprint, retired } = &mut *self.secrets.write();
        if secret != *current {
            if !str::from_utf8(&secret).is_ok_and(|text| text == text.trim() && !text.contains('\n')) {
                let file = self.path.display();
                tracing::warn!(%file, "the secret has spaces at an end, several lines or bytes that are not UTF-8, and they count");
            }
            if !current.is_empty() {
                tracing::info!(file = %self.path.display(), "took up a new secret");
                retired.truncate(MAX_RETIRED - 1);
                retired.insert(0, (*fingerprint, Instant::now()));
            }
            (*fingerprint, *current) = (Sha256::digest(&secret).into(), secret);
        }
        Ok(())
    }

    pub fn current(&self) -> Vec<u8> {
        self.secrets.read().current.clone()
    }

    pub fn matches(&self, attempt: &[u8]) -> bool {
        let (attempt, secrets) = (Sha256::digest(attempt), self.secrets.read());
        let retired = secrets.retired.iter().filter(|(_, since)| since.elapsed() < self.overlap);
        let matches = |known: &Fingerprint| -> Choice { known[..].ct_eq(&attempt) };
        retired.fold(matches(&secrets.fingerprint), |any, (known, _)| any | matches(known)).into()
    }
}
