//! The Secrets that a cluster needs. They are read one by one, so the operator needs no right to list Secrets.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Api, Client,
    api::{ObjectMeta, Patch},
};
use serde_json::json;

use super::{
    apply,
    blocked::Blocked,
    calls::{CallError, call, write},
    resources::{Kind, Owner, merged},
};

pub const RECHECK_INTERVAL: Duration = Duration::from_secs(30);

/// A Secret that the operator makes. If it is deleted, it is made again with the value that the pods have.
#[derive(Default)]
pub struct Generated {
    value: Option<Vec<u8>>,
    checked: Option<Instant>,
    /// `None` unless the Secret is ours.
    metadata: Option<ObjectMeta>,
    data: BTreeMap<String, ByteString>,
}

impl Generated {
    pub fn value(&self) -> Option<Vec<u8>> {
        self.value.as_deref().map(ringcache_topology::text::secret)
    }

    pub fn check_soon(&mut self) {
        self.checked = None;
    }

    /// Once the cache is `established`, its pods mount whatever has this name. So a Secret that someone has put in the
    /// place of ours is used, and left as it is.
    pub async fn ensure(
        &mut self,
        client: &Client,
        owner: &Owner,
        name: &str,
        key: &str,
        established: bool,
    ) -> Result<(), Blocked> {
        if self.checked.is_some_and(|checked| checked.elapsed() < RECHECK_INTERVAL) {
            return Ok(());
        }
        let api: Api<Secret> = Api::namespaced(client.clone(), &owner.namespace);
        let secret = match call(api.get_opt(name)).await? {
            Some(secret) => secret,
            None => {
                let value = ByteString(self.value.clone().unwrap_or_else(|| crate::new_secret().into()));
                let metadata = owner.metadata(name, None);
                let secret = Secret {
                    metadata: merged(&metadata, &metadata, &owner.uid),
                    data: Some([(key.into(), value)].into()),
                    ..Secret::default()
                };
                write(api.create(&Default::default(), &secret)).await?
            }
        };
        let claimed = owner.claim(Kind::Secret, &secret.metadata);
        self.metadata = claimed.is_ok().then(|| secret.metadata.clone());
        claimed.or_else(|conflict| if established { Ok(()) } else { Err(conflict) })?;
        self.value = Some(value_of(&secret, name, key)?);
        (self.checked, self.data) = (Some(Instant::now()), secret.data.unwrap_or_default());
        Ok(())
    }

    /// Keeps further keys in the Secret, if that is ours.
    pub async fn keep_entries(
        &mut self,
        client: &Client,
        owner: &Owner,
        entries: [(&str, String); 2],
    ) -> Result<(), CallError> {
        let entries: BTreeMap<_, _> =
            entries.into_iter().map(|(key, text)| (key.to_string(), ByteString(text.into()))).collect();
        let is_due = entries.iter().any(|(key, value)| self.data.get(key) != Some(value));
        if let Some(name) = self.metadata.as_ref().and_then(|it| it.name.as_ref()).filter(|_| is_due) {
            let (api, patch) =
                (Api::<Secret>::namespaced(client.clone(), &owner.namespace), json!({ "data": entries }));
            let patched = write(api.patch(name, &Default::default(), &Patch::Merge(patch))).await?;
            (self.metadata, self.data) = (Some(patched.metadata), patched.data.unwrap_or_default());
        }
        Ok(())
    }

    pub async fn keep_metadata(&mut self, client: &Client, owner: &Owner) -> Result<(), CallError> {
        let Some(live) = &self.metadata else { return Ok(()) };
        let wanted = owner.metadata(live.name.as_deref().unwrap_or_default(), None);
        if let Some(changed) = apply::keep_metadata(client, owner, Kind::Secret, live, &wanted).await? {
            self.metadata = Some(changed);
        }
        Ok(())
    }
}

pub fn value_of(secret: &Secret, name: &str, key: &str) -> Result<Vec<u8>, Blocked> {
    let value = secret.data.as_ref().and_then(|data| data.get(key)).filter(|value| !value.0.is_empty());
    value
        .map(|value| value.0.clone())
        .ok_or_else(|| Blocked::Secret(format!("Secret {name} has nothing under the key `{key}`")))
}

pub async fn users_own(client: &Client, owner: &Owner, name: &str, field: &str) -> Result<Secret, Blocked> {
    let secret = call(Api::<Secret>::namespaced(client.clone(), &owner.namespace).get_opt(name)).await?;
    secret.ok_or_else(|| Blocked::Secret(format!("Secret {name}, which {field} names, does not exist")))
}
