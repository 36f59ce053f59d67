//! Keeps a cache's PodMonitor and PrometheusRule. Their kinds may come and go, so they are polled and not watched.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use kube::{Client, api::DynamicObject};

use super::{
    Context,
    apply::Applied,
    blocked::Blocked,
    calls::{CallError, call},
    resources::{self, Kind, Owner},
    secrets::RECHECK_INTERVAL,
};
use crate::crd::CacheClusterSpec;

const DISCOVERY_INTERVAL: Duration = Duration::from_secs(5);

/// Which of the two kinds the API server has. All caches share one look.
#[derive(Default)]
pub struct Discovery(tokio::sync::Mutex<Option<(Instant, Vec<Kind>)>>);

impl Discovery {
    async fn kinds(&self, client: &Client) -> Result<Vec<Kind>, CallError> {
        let mut known = self.0.lock().await;
        if let Some((_, kinds)) = known.as_ref().filter(|(at, _)| at.elapsed() < DISCOVERY_INTERVAL) {
            return Ok(kinds.clone());
        }
        let (version, mut kinds) = (Kind::PodMonitor.resource().api_version, Vec::new());
        // Asking for a group that is not there has the client log a warning.
        let groups = call(client.list_api_groups()).await?.groups;
        if groups.iter().flat_map(|group| &group.versions).any(|it| it.group_version == version) {
            let served = call(client.list_api_group_resources(&version)).await?.resources;
            let is_served = |kind: &Kind| served.iter().any(|it| it.name == kind.resource().plural);
            kinds.extend([Kind::PodMonitor, Kind::PrometheusRule].into_iter().filter(is_served));
        }
        *known = Some((Instant::now(), kinds.clone()));
        Ok(kinds)
    }
}

/// Keeps the Prometheus operator's objects for the caches.
#[derive(Default)]
pub struct Monitors {
    applied: Applied,
    /// When all was last found in order, and for which kinds and spec.
    checked: Option<(Instant, Vec<Kind>, CacheClusterSpec)>,
}

impl Monitors {
    pub(super) async fn keep(
        &mut self,
        context: &Context,
        owner: &Owner,
        spec: &CacheClusterSpec,
    ) -> Result<(), Blocked> {
        let (client, mut outcome) = (&context.client, Ok(()));
        let kinds = context.discovery.kinds(client).await?;
        let fresh = self.checked.as_ref().filter(|(at, ..)| at.elapsed() < RECHECK_INTERVAL);
        if fresh.is_some_and(|(_, served, given)| (served, given) == (&kinds, spec)) {
            return Ok(());
        }
        for &kind in &kinds {
            let wanted = match kind {
                Kind::PodMonitor => resources::pod_monitor(owner, spec),
                _ => resources::prometheus_rule(owner, spec, context.options.node_alerts_only),
            };
            let live = call(kind.api(client, owner).get_opt(&owner.addition_name())).await?;
            let owned: Vec<Arc<DynamicObject>> =
                live.filter(|it| owner.owns(&it.metadata)).map(Arc::new).into_iter().collect();
            outcome = outcome.and(self.applied.keep_only(client, owner, kind, wanted.as_slice(), &owned).await);
        }
        self.checked = outcome.is_ok().then(|| (Instant::now(), kinds, spec.clone()));
        outcome
    }
}
