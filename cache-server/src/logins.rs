//! Passwords: the default user's, and those of the users in the settings or in a file.

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use ringcache_node::{
    commands::Logins,
    state::Node,
    users::{self, Credential, DEFAULT_USER, Limited, User},
};
use ringcache_topology::{text, users::password_digest};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{clock::Clock, peer::Connector, secret::SecretFile};

/// Why the file of users cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {0} (--users-file): {1}")]
pub struct UsersFileError(PathBuf, String);

/// Tells who a client is.
pub struct Passwords {
    pub node: Arc<Node>,
    pub clock: Clock,
    pub connector: Arc<Connector>,
    pub default: Option<SecretFile>,
    /// With what it held when it was last taken up.
    pub users_file: Option<(PathBuf, Mutex<Option<Vec<u8>>>)>,
    pub overlap_ms: u64,
}

impl Passwords {
    /// After an error the users stay as they were.
    pub fn reload_users(&self) -> Result<(), UsersFileError> {
        let Some((path, known)) = &self.users_file else { return Ok(()) };
        let refuse = |problem: &dyn ToString| UsersFileError(path.clone(), problem.to_string());
        let (bytes, mut known) = (std::fs::read(path).map_err(|error| refuse(&error))?, known.lock());
        if known.as_ref() != Some(&bytes) {
            let users =
                users::parse_file(&text::decode(&bytes).map_err(|it| refuse(&it))?).map_err(|it| refuse(&it))?;
            if users.is_empty() {
                // An editor may have emptied it for a moment, which must not give the default user all rights.
                return Err(refuse(&"it names no user"));
            }
            self.node.users.replace(users, self.clock.clock_ms());
            *known = Some(bytes);
        }
        Ok(())
    }

    fn is_password_of(&self, user: &User, attempt: &[u8]) -> bool {
        let hash = Sha256::digest(attempt);
        let matches = |credential: &Credential| -> bool {
            match credential {
                Credential::Plain(password) => Sha256::digest(password).ct_eq(&hash).into(),
                Credential::Sha256(known) => known[..].ct_eq(&hash).into(),
                Credential::Keyed(known) => self
                    .connector
                    .secret
                    .as_ref()
                    .is_some_and(|it| password_digest(&it.current(), attempt).ct_eq(known).into()),
            }
        };
        self.node.users.credentials(user, self.overlap_ms, self.clock.clock_ms()).iter().any(matches)
    }
}

impl Logins for Passwords {
    fn is_open(&self) -> bool {
        // In a cluster the default user's rules say nothing of its password.
        let is_open = |user: &User| !user.rules.is_off && (self.node.clustered || user.rules.takes_any_password);
        self.default.is_none() && self.node.users.named(DEFAULT_USER.as_bytes()).is_none_or(|user| is_open(&user))
    }

    fn log_in(&self, name: &[u8], password: &[u8]) -> Option<Limited> {
        let user = self.node.users.rights_of(str::from_utf8(name).ok()?)?;
        let by_own_password = match name == DEFAULT_USER.as_bytes() {
            true => self.is_open() || self.default.as_ref().is_some_and(|known| known.matches(password)),
            false => user.as_ref().is_some_and(|user| user.rules.takes_any_password),
        };
        (by_own_password || user.as_ref().is_some_and(|user| self.is_password_of(user, password))).then_some(user)
    }
}
