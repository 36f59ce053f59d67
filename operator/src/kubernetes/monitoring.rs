//! Keeps a cache's PodMonitor and PrometheusRule. Their kinds may come and go, so they are polled and not watched.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use kube::{Client, api::DynamicObject};

use super::{
    apply::Applied,
    calls::{CallError, call},
    reconcile::Blocked,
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

#[derive(Default)]
pub struct Monitors {
    applied: Applied,
    /// When all was last found in order, and for what.
    checked: Option<(Instant, Vec<Kind>, Option<crate::crd::Monitoring>)>,
}

impl Monitors {
    pub async fn keep(
        &mut self,
        client: &Client,
        discovery: &Discovery,
        owner: &Owner,
        spec: &CacheClusterSpec,
    ) -> Result<(), Blocked> {
        let kinds = discovery.kinds(client).await?;
        let fresh = self.checked.as_ref().filter(|(at, ..)| at.elapsed() < RECHECK_INTERVAL);
        if fresh.is_some_and(|(_, served, given)| (served, given) == (&kinds, &spec.monitoring)) {
            return Ok(());
        }
        for &kind in &kinds {
            let build = if kind == Kind::PodMonitor { resources::pod_monitor } else { resources::prometheus_rule };
            let live = call(kind.api(client, owner).get_opt(&owner.addition_name())).await?;
            let owned: Vec<Arc<DynamicObject>> =
                live.filter(|it| owner.owns(&it.metadata)).map(Arc::new).into_iter().collect();
            self.applied.keep_only(client, owner, kind, build(owner, spec).as_slice(), &owned).await?;
        }
        self.checked = Some((Instant::now(), kinds, spec.monitoring.clone()));
        Ok(())
    }
}
