//! The Secrets of `spec.users`. The nodes get a digest of each password with their settings, so no pod mounts them.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use ringcache_topology::{Ports, text, users::password_digest};

use super::{Part, Upkeep};
use crate::{
    crd::{CacheClusterSpec, User},
    kubernetes::{blocked::Blocked, resources::PASSWORD_KEY, secrets},
};

const RESERVED_IN_URL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

impl Upkeep {
    pub(super) async fn keep_users(&mut self, spec: &CacheClusterSpec) {
        let users: Vec<_> = spec.users.iter().flatten().filter(|user| !user.is_default()).collect();
        self.memory.user_secrets.retain(|name, _| users.iter().any(|user| user.name == *name));
        let (mut digests, mut outcome) = (BTreeMap::new(), Ok(()));
        for user in users {
            match self.password_of(user, spec).await.map(|password| (password, self.memory.peer_secret.value())) {
                Ok((password, Some(key))) => {
                    _ = digests.insert(user.name.clone(), hex::encode(password_digest(&key, &password)))
                }
                failure => outcome = outcome.and(failure.map(drop)),
            }
        }
        self.note(Part::Users, outcome);
        self.say(|outcome| &mut outcome.password_digests, digests);
    }

    async fn password_of(&mut self, user: &User, spec: &CacheClusterSpec) -> Result<Vec<u8>, Blocked> {
        let (client, owner) = (&self.context.client, &self.owner);
        if let Some(name) = &user.secret_name {
            let secret =
                secrets::users_own(client, owner, name, &format!("secretName of the user {}", user.name)).await?;
            return Ok(text::secret(&secrets::value_of(
                &secret,
                name,
                user.secret_key.as_deref().unwrap_or(PASSWORD_KEY),
            )?));
        }
        let secret = self.memory.user_secrets.entry(user.name.clone()).or_default();
        secret.ensure(client, owner, &format!("{}-user-{}", owner.name, user.name), PASSWORD_KEY, false).await?;
        let password = secret.value().unwrap_or_default();
        let url = format!(
            "{}://{}:{}@{}.{}.svc:{}/{}",
            if spec.tls.is_some() { "rediss" } else { "redis" },
            user.name,
            percent_encode(&password, RESERVED_IN_URL),
            owner.name,
            owner.namespace,
            Ports::DEFAULT.plain,
            user.databases.iter().flatten().next().unwrap_or(&0),
        );
        secret.keep_entries(client, owner, [("username", user.name.clone()), ("url", url)]).await?;
        secret.keep_metadata(client, owner).await?;
        Ok(password)
    }
}
