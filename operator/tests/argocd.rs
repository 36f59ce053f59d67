//! The health check for Argo CD, run on statuses as the operator writes them.

use cache_operator::{
    crd::CacheClusterStatus,
    plan::{Finding, Health},
};
use k8s_openapi::jiff::Timestamp;
// It brings the Lua that mlua links to.
use ringcache_script as _;
use serde_json::{Value, json};

/// As a Lua expression. The strings here need no escapes that JSON and Lua differ in.
fn literal(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::Array(items) => format!("{{{}}}", items.iter().map(|it| literal(it) + ",").collect::<String>()),
        Value::Object(fields) => {
            let fields: Vec<_> = fields.iter().map(|(name, value)| format!("[{name:?}]={}", literal(value))).collect();
            format!("{{{}}}", fields.join(","))
        }
        other => other.to_string(),
    }
}

fn verdict(status: Value) -> String {
    let patch: Value = serde_saphyr::from_str(include_str!("../../manifests/argocd-health.yaml")).unwrap();
    let script = patch["data"]["resource.customizations.health.ringcache.dev_CacheCluster"].as_str().unwrap();
    let object = literal(&json!({ "metadata": { "generation": 2 }, "status": status }));
    let lua = mlua::Lua::new();
    lua.load(format!("obj = {object}\n{script}")).eval::<mlua::Table>().unwrap().get("status").unwrap()
}

#[test]
fn argo_cd_calls_a_cache_healthy_only_when_it_is_ready_for_its_latest_spec() {
    let finding = |reason| Some(Finding::new(reason, "because"));
    let status = |generation, health: Health| {
        let mut status = CacheClusterStatus::default();
        status.set_health(&health, Some(generation), Timestamp::now());
        status
    };
    let updating = Health { progressing: finding("Updating"), ..Health::default() };
    let mut blocked = status(2, Health::default());
    blocked.set_blocked(Finding::new("SecretMissing", "because"), Some(2), Timestamp::now());
    for (status, expected) in [
        (status(2, Health::default()), "Healthy"),
        (status(1, Health::default()), "Progressing"),
        (status(2, Health { degraded: finding("ReplicasMissing"), ..updating.clone() }), "Progressing"),
        (status(2, Health { degraded: finding("PrimaryUnavailable"), ..updating }), "Degraded"),
        (status(2, Health { hibernated: finding("Hibernated"), ..Health::default() }), "Suspended"),
        (blocked, "Degraded"),
    ] {
        assert_eq!(verdict(json!(status)), expected, "{status:?}");
    }
    assert_eq!([Value::Null, json!({ "observedGeneration": -1 })].map(verdict), ["Progressing"; 2]);
}
