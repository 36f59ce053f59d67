//! The Secrets that a cluster needs. They are read one by one, so the operator needs no right to list Secrets.

use std::time::{Duration, Instant};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, Client};

use super::{
    calls::call,
    reconcile::Blocked,
    resources::{Kind, Owner, PASSWORD_KEY},
};

pub const RECHECK_INTERVAL: Duration = Duration::from_secs(30);

/// A Secret that the operator makes. If it is deleted, it is made again with the value that the pods have.
#[derive(Default)]
pub struct Generated {
    value: Option<Vec<u8>>,
    checked: Option<Instant>,
}

impl Generated {
    pub fn value(&self) -> Option<Vec<u8>> {
        self.value.as_deref().map(ringcache_topology::text::secret)
    }

    pub async fn ensure(&mut self, client: &Client, owner: &Owner, name: &str, key: &str) -> Result<(), Blocked> {
        if self.checked.is_some_and(|checked| checked.elapsed() < RECHECK_INTERVAL) {
            return Ok(());
        }
        let api: Api<Secret> = Api::namespaced(client.clone(), &owner.namespace);
        let secret = match call(api.get_opt(name)).await? {
            Some(secret) => secret,
            None => {
                let value = ByteString(self.value.clone().unwrap_or_else(|| crate::new_secret().into()));
                let secret = Secret {
                    metadata: owner.metadata(name, None),
                    data: Some([(key.into(), value)].into()),
                    ..Secret::default()
                };
                call(api.create(&Default::default(), &secret)).await?
            }
        };
        owner.claim(Kind::Secret, &secret.metadata)?;
        self.value = Some(value_of(&secret, name, key)?);
        self.checked = Some(Instant::now());
        Ok(())
    }
}

pub fn value_of(secret: &Secret, name: &str, key: &str) -> Result<Vec<u8>, Blocked> {
    let value = secret.data.as_ref().and_then(|data| data.get(key)).filter(|value| !value.0.is_empty());
    value
        .map(|value| value.0.clone())
        .ok_or_else(|| Blocked::Secret(format!("Secret {name} has nothing under the key `{key}`")))
}

/// Pods that mount a Secret that is not there never start, so they are not made until it is.
pub async fn check_password(client: &Client, owner: &Owner, name: &str) -> Result<(), Blocked> {
    value_of(&users_own(client, owner, name, "spec.auth.secretName").await?, name, PASSWORD_KEY).map(drop)
}

pub async fn users_own(client: &Client, owner: &Owner, name: &str, field: &str) -> Result<Secret, Blocked> {
    let secret = call(Api::<Secret>::namespaced(client.clone(), &owner.namespace).get_opt(name)).await?;
    secret.ok_or_else(|| Blocked::Secret(format!("Secret {name}, which {field} names, does not exist")))
}
