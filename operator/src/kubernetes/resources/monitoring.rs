//! The objects that the Prometheus operator reads.

use serde_json::{Value, json};

use super::{Kind, Owner};
use crate::crd::CacheClusterSpec;

const ALERTS: &str = include_str!("../../../../monitoring/alerts.yaml");
/// Every selector in the alerts has this.
const ANY_CACHE: &str = r#"cache!="""#;

fn object(owner: &Owner, spec: &CacheClusterSpec, kind: Kind, body: Value) -> Option<Value> {
    let given = Some(spec.monitoring.clone().unwrap_or_default()).filter(|it| it.enabled != Some(false))?;
    let (mut metadata, resource) = (owner.metadata(&owner.addition_name(), None), kind.resource());
    metadata.labels = Some(given.labels.into_iter().flatten().chain(owner.labels(None)).collect());
    Some(json!({ "apiVersion": resource.api_version, "kind": resource.kind, "metadata": metadata, "spec": body }))
}

/// `None` if the spec asks for none.
pub fn pod_monitor(owner: &Owner, spec: &CacheClusterSpec) -> Option<Value> {
    let label = json!({ "action": "replace", "targetLabel": "cache", "replacement": owner.name });
    let body = json!({
        "selector": { "matchLabels": owner.selector(None) },
        "podMetricsEndpoints": [{ "port": "metrics", "relabelings": [label] }],
    });
    object(owner, spec, Kind::PodMonitor, body)
}

/// `None` if the spec asks for none.
pub fn prometheus_rule(owner: &Owner, spec: &CacheClusterSpec) -> Option<Value> {
    if spec.monitoring.as_ref().is_some_and(|it| it.alerts == Some(false)) {
        return None;
    }
    let alerts = ALERTS.replace(ANY_CACHE, &format!(r#"namespace="{}",cache="{}""#, owner.namespace, owner.name));
    object(owner, spec, Kind::PrometheusRule, serde_saphyr::from_str(&alerts).expect("the alerts are valid YAML"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caches_alerts_read_only_its_own_series() {
        let owner = Owner { namespace: "shop".into(), name: "demo".into(), uid: "1".into() };
        let rule = prometheus_rule(&owner, &CacheClusterSpec::default()).unwrap();
        for alert in rule["spec"]["groups"][0]["rules"].as_array().unwrap() {
            let query = alert["expr"].as_str().unwrap();
            let series = query.matches("cache_").count() + query.matches("up{").count();
            assert_eq!(query.matches(r#"{namespace="shop",cache="demo""#).count(), series, "{query}");
        }
    }
}
