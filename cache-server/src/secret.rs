//! A secret in a file that may be replaced while the node runs, as a mounted Secret is.

use std::{io, path::PathBuf};

use parking_lot::RwLock;
use ringcache_topology::text;
use subtle::ConstantTimeEq;

pub struct SecretFile {
    path: PathBuf,
    current: RwLock<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0} is empty")]
    Empty(PathBuf),
}

impl SecretFile {
    pub fn open(path: PathBuf) -> Result<Self, SecretError> {
        let file = Self { path, current: RwLock::default() };
        file.reload().map(|()| file)
    }

    /// After an error the secret stays as it was.
    pub fn reload(&self) -> Result<(), SecretError> {
        let bytes = std::fs::read(&self.path).map_err(|error| SecretError::Unreadable(self.path.clone(), error))?;
        let secret = Some(text::secret(&bytes)).filter(|secret| !secret.is_empty());
        *self.current.write() = secret.ok_or_else(|| SecretError::Empty(self.path.clone()))?;
        Ok(())
    }

    pub fn current(&self) -> Vec<u8> {
        self.current.read().clone()
    }

    pub fn matches(&self, attempt: &[u8]) -> bool {
        self.current.read().ct_eq(attempt).into()
    }
}
