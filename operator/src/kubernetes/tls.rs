//! The certificate that the operator shows to a cache's nodes. It is the nodes' own, from the Secret that they mount.

use std::sync::Arc;

use kube::Client;
use ringcache_topology::tls::Identity;
use tokio::sync::watch;
use tokio_rustls::rustls::{ClientConfig, pki_types::UnixTime};

use super::{
    reconcile::Blocked,
    resources::{Owner, TLS_KEYS},
    secrets,
};
use crate::drive::Transport;

/// Refuses what the nodes would not accept of each other.
pub async fn read(client: &Client, owner: &Owner, name: &str) -> Result<Arc<ClientConfig>, Blocked> {
    let secret = secrets::users_own(client, owner, name, "spec.tls.secretName").await?;
    let [certificate, key, authority] = TLS_KEYS.map(|key| secrets::value_of(&secret, name, key));
    let identity = Identity::from_pem(&certificate?, &key?, &authority?);
    let checked = identity.and_then(|identity| identity.check(UnixTime::now()).map(|()| identity.dialer()));
    checked.map_err(|error| Blocked::Certificate(format!("Secret {name}: {error}")))
}

/// The last good certificate, which stays in use while the Secret is missing or wrong.
#[derive(Default)]
pub struct Certificate(Option<watch::Sender<Arc<ClientConfig>>>);

impl Certificate {
    pub async fn refresh(&mut self, client: &Client, owner: &Owner, name: &str) -> Result<(), Blocked> {
        let config = read(client, owner, name).await?;
        self.0.get_or_insert_with(|| watch::Sender::new(config.clone())).send_replace(config);
        Ok(())
    }

    /// It follows later refreshes. `None` until one has succeeded.
    pub fn transport(&self) -> Option<Transport> {
        self.0.as_ref().map(|config| Transport::Tls(config.subscribe()))
    }
}
