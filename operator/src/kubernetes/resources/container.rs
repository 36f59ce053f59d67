//! The cache container. Only what needs a restart is here; other settings reach the nodes in the topology.

use ringcache_topology::{Ports, sizing, units};
use serde_json::{Value, json};

use super::{Owner, PASSWORD_KEY, PEER_SECRET_KEY};
use crate::crd::{CacheClusterSpec, Quantity, Startup};

const DEFAULT_CPU_REQUEST: &str = "100m";
const DATA_DIR: &str = "/var/lib/ringcache";
pub const DATA_VOLUME: &str = "data";
pub const TLS_VOLUME: &str = "tls";

type NamedPort = (&'static str, u16);

pub(super) fn client_ports(spec: &CacheClusterSpec) -> Vec<NamedPort> {
    let Ports { plain, cluster, http, .. } = Ports::DEFAULT;
    let memcached = spec.has_memcached().then_some(("memcached", Ports::MEMCACHED));
    [("redis", plain), ("redis-cluster", cluster), ("http", http)].into_iter().chain(memcached).collect()
}

pub(super) fn all_ports(spec: &CacheClusterSpec) -> Vec<NamedPort> {
    [client_ports(spec), vec![("metrics", Ports::DEFAULT.metrics), ("peer", Ports::DEFAULT.peer)]].concat()
}

pub(super) fn container(
    owner: &Owner,
    spec: &CacheClusterSpec,
    startup: &Startup,
    max_memory_bytes: u64,
    image: &str,
    password: bool,
) -> Value {
    let Ports { plain, cluster, http, metrics, peer } = Ports::DEFAULT;
    let mut args = vec![
        "--bind=::".to_string(),
        format!("--port={plain}"),
        format!("--cluster-port={cluster}"),
        format!("--http-port={http}"),
        format!("--metrics-port={metrics}"),
        format!("--peer-port={peer}"),
        format!("--max-memory={max_memory_bytes}"),
        format!("--cluster-uid={}", owner.cluster_uid),
        format!("--peer-secret-file=/etc/ringcache/peer/{PEER_SECRET_KEY}"),
        // Time for the Service to stop sending new connections here.
        "--shutdown-delay=2s".into(),
    ];
    args.extend(password.then(|| format!("--password-file=/etc/ringcache/auth/{PASSWORD_KEY}")));
    args.extend(startup.password_overlap_ms.filter(|_| password).map(|ms| format!("--password-overlap={ms}ms")));
    args.extend(startup.has_memcached.then(|| format!("--memcached-port={}", Ports::MEMCACHED)));
    args.extend(spec.has_anonymous_memcached().then(|| "--memcached-anonymous".into()));
    if spec.tls.is_some() {
        // Without the cluster's domain, which every pod's search path supplies.
        let domain = format!("{}.{}.svc", owner.headless_name(), owner.namespace);
        args.extend(["--tls-dir=/etc/ringcache/tls".into(), format!("--announce-domain={domain}")]);
    }
    args.extend(startup.snapshots.map(|_| format!("--data-dir={DATA_DIR}")));
    args.extend(startup.flags());
    let logging = spec.logging.unwrap_or_default();
    args.extend(logging.level.map(|level| format!("--log-level={level:?}").to_lowercase()));
    args.extend(logging.format.map(|format| format!("--log-format={format:?}").to_lowercase()));
    let mount = |name| json!({ "name": name, "mountPath": format!("/etc/ringcache/{name}"), "readOnly": true });
    let secrets = [Some("peer"), password.then_some("auth"), spec.tls.as_ref().map(|_| TLS_VOLUME)];
    let data = startup.snapshots.map(|_| json!({ "name": DATA_VOLUME, "mountPath": DATA_DIR }));
    let given = spec.pod_template.clone().unwrap_or_default();
    let mounts = secrets.into_iter().flatten().map(mount).chain(data);
    let mounts: Vec<_> = mounts.chain(given.volume_mounts.into_iter().flatten()).collect();
    let name = json!({ "name": "RINGCACHE_NODE_NAME", "valueFrom": { "fieldRef": { "fieldPath": "metadata.name" } } });
    let env: Vec<_> = [name].into_iter().chain(given.env.into_iter().flatten()).collect();
    let probe = |path, period, failures| json!({ "httpGet": { "path": path, "port": "metrics" }, "periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures });
    let port = |(name, port)| json!({ "name": name, "containerPort": port, "protocol": "TCP" });
    let mut container = json!({
        "name": "cache",
        "image": spec.image.as_deref().unwrap_or(image),
        "command": ["cache-server"],
        "args": args,
        "env": env,
        "ports": all_ports(spec).into_iter().map(port).collect::<Value>(),
        "resources": resources(spec, max_memory_bytes),
        "readinessProbe": probe("/readyz", 1, 3),
        // Slow on purpose: a restart empties the pod, and the operator has long since failed over.
        "livenessProbe": probe("/livez", 10, 6),
        "volumeMounts": mounts,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
    });
    if let Some(policy) = spec.image_pull_policy {
        container["imagePullPolicy"] = json!(policy);
    }
    container
}

fn resources(spec: &CacheClusterSpec, max_memory_bytes: u64) -> Value {
    let given = spec.resources.clone().unwrap_or_default();
    let (requests, limits) = (given.requests.unwrap_or_default(), given.limits.unwrap_or_default());
    let text = |quantity: Option<Quantity>| quantity.map(|quantity| quantity.to_string());
    let (memory_request, cpu_limit) = (text(requests.memory), text(limits.cpu));

    let requested_bytes = memory_request.as_deref().and_then(|text| units::quantity_bytes(text).ok()).unwrap_or(0);
    let derived = format!("{}Mi", sizing::container_bytes(max_memory_bytes).max(requested_bytes).div_ceil(1 << 20));
    let memory_limit = text(limits.memory).unwrap_or(derived);
    // With a limit and no request, Kubernetes requests the limit.
    let cpu_request = text(requests.cpu).or(cpu_limit.clone()).unwrap_or(DEFAULT_CPU_REQUEST.into());

    let mut resources = json!({
        "requests": { "cpu": cpu_request, "memory": memory_request.as_ref().unwrap_or(&memory_limit) },
        "limits": { "memory": memory_limit },
    });
    if let Some(cpu) = cpu_limit {
        resources["limits"]["cpu"] = cpu.into();
    }
    resources
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resources_of(given: Value) -> Value {
        resources(&serde_json::from_value(json!({ "resources": given })).unwrap(), 256 << 20)
    }

    #[test]
    fn memory_follows_from_max_memory_unless_it_is_set() {
        let amounts = |cpu, request, limit| json!({ "requests": { "cpu": cpu, "memory": request }, "limits": { "memory": limit } });
        assert_eq!(resources_of(json!(null)), amounts("100m", "548Mi", "548Mi"));
        assert_eq!(resources_of(json!({ "limits": { "memory": "300Mi" } })), amounts("100m", "300Mi", "300Mi"));
        assert_eq!(
            resources_of(json!({ "requests": { "memory": "300Mi", "cpu": 2 } })),
            amounts("2", "300Mi", "548Mi")
        );
        assert_eq!(resources_of(json!({ "requests": { "memory": "1Gi" } })), amounts("100m", "1Gi", "1024Mi"));
    }

    #[test]
    fn a_small_cpu_limit_is_not_exceeded_by_the_default_request() {
        assert_eq!(resources_of(json!({ "limits": { "cpu": "50m" } }))["requests"]["cpu"], "50m");
    }
}
