//! One CacheCluster in a namespace of its own, with a checker's pod beside it.

use std::time::Duration;

use ringcache_topology::{Ports, Topology};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{CONTROL_PLANE, Kubectl, Order};
use crate::{
    checker::{Tally, Target},
    wait,
};

const CHECKER_IMAGE: &str = "localhost/ringcache-checker:e2e";

/// A CacheCluster on kind. Its namespace is deleted when this is dropped.
pub struct Cache {
    pub kubectl: Kubectl,
    pub name: String,
}

impl Cache {
    /// A cache called `demo` that is ready.
    pub fn start(spec: &str) -> Self {
        let cache = Self::namespace("demo");
        cache.apply(spec);
        cache.wait_ready();
        cache
    }

    /// Only the namespace, which enforces the `restricted` Pod Security level, and the checker's pod.
    pub fn namespace(name: &str) -> Self {
        let kubectl = Kubectl(format!("test-{:08x}", rand::random::<u32>()));
        kubectl.run(&format!("create namespace {}", kubectl.0));
        kubectl.run(&format!(
            "label namespace {} pod-security.kubernetes.io/enforce=restricted ringcache.dev/test=true",
            kubectl.0
        ));
        // Small by default, because the checkers of all tests share one node.
        let cpu = std::env::var("RINGCACHE_CHECKER_CPU").unwrap_or("100m".into());
        let pod = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": { "name": "checker" },
            "spec": {
                // Faults spare the control plane.
                "nodeName": CONTROL_PLANE,
                "terminationGracePeriodSeconds": 0,
                "securityContext": { "runAsNonRoot": true, "seccompProfile": { "type": "RuntimeDefault" } },
                "containers": [{
                    "name": "checker",
                    "image": CHECKER_IMAGE,
                    "command": ["ringcache-checker"],
                    // Without a request it would be the first to starve, and would blame the cache for the wait.
                    "resources": { "requests": { "cpu": cpu } },
                    "securityContext": { "allowPrivilegeEscalation": false, "capabilities": { "drop": ["ALL"] } },
                }],
            },
        });
        wait::until_ok("the namespace to take pods", || kubectl.try_apply(&pod.to_string()));
        kubectl.run("wait pod/checker --for=condition=Ready --timeout=180s");
        Self { kubectl, name: name.into() }
    }

    pub fn resource(&self) -> String {
        format!("cachecluster/{}", self.name)
    }

    pub fn try_apply(&self, spec: &str) -> Result<String, String> {
        self.kubectl.try_apply(&crate::manifest(&self.name, spec))
    }

    #[track_caller]
    pub fn apply(&self, spec: &str) {
        self.try_apply(spec).unwrap();
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        self.kubectl.run(&format!("wait {} --for=condition=Ready --timeout=300s", self.resource()));
    }

    /// A field of one of the conditions.
    pub fn condition(&self, kind: &str, field: &str) -> String {
        self.kubectl.field(&self.resource(), &format!(".status.conditions[?(@.type==\"{kind}\")].{field}"))
    }

    pub fn ring(&self) -> Topology {
        wait::until_ok("a valid ring", || {
            Topology::from_json(
                self.kubectl.field(&format!("configmap/{}-ring", self.name), r".data.ring\.json").as_bytes(),
            )
        })
    }

    /// Kubernetes may tell a pod's zone after the cache is ready, which is one more epoch.
    pub fn ring_with_zones(&self) -> Topology {
        wait::until("every member's zone", || self.ring().members().all(|member| member.zone.is_some()));
        self.ring()
    }

    pub fn primary(&self, shard: usize) -> String {
        self.ring().shards[shard].primary.clone().expect("the shard has a primary")
    }

    pub fn replica(&self, shard: usize) -> String {
        self.ring().shards[shard].replicas().next().expect("the shard has a replica").name.clone()
    }

    pub fn node_of(&self, pod: &str) -> String {
        self.kubectl.field(&format!("pod/{pod}"), ".spec.nodeName")
    }

    /// Runs `fault` on a shard's primary, and returns when the shard has another and the status says so.
    pub fn fail_over<T>(&self, shard: usize, fault: impl FnOnce(&str) -> T) -> T {
        let before = self.ring().shards.swap_remove(shard);
        let outcome = fault(before.primary.as_deref().expect("the shard has a primary"));
        wait::until("a new primary", || self.ring().shards[shard].term > before.term);
        self.wait_for_status();
        outcome
    }

    /// Returns when the status is no older than the ring is now.
    pub fn wait_for_status(&self) {
        let epoch = self.ring().epoch.0;
        wait::until("the status", || {
            self.kubectl.field(&self.resource(), ".status.epoch").parse().is_ok_and(|it: u64| it >= epoch)
        });
    }

    /// The reasons of the CacheCluster's Events.
    pub fn events(&self) -> Vec<String> {
        let reasons = self.kubectl.field("events", ".items[?(@.involvedObject.kind==\"CacheCluster\")].reason");
        reasons.split(' ').map(String::from).collect()
    }

    pub fn wait_for_event(&self, reason: &str) {
        wait::until(reason, || self.events().iter().any(|it| it == reason));
    }

    /// The Service, with the generated password.
    pub fn service(&self) -> Target {
        let password = self.kubectl.try_with(
            &["get", "secret", &format!("{}-auth", self.name), "-o", "go-template={{.data.password | base64decode}}"],
            "",
        );
        Target { host: self.name.clone(), port: Ports::DEFAULT.plain, cluster_port: None, password: password.ok() }
    }

    pub fn pod(&self, name: &str) -> Target {
        Target { host: self.kubectl.field(&format!("pod/{name}"), ".status.podIP"), ..self.service() }
    }

    pub fn try_order<T: DeserializeOwned>(&self, order: &Order) -> Result<T, String> {
        let answer =
            self.kubectl.try_with(&["exec", "checker", "--", "/ringcache-checker", &json!(order).to_string()], "")?;
        serde_json::from_str(&answer).map_err(|error| format!("{error}: {answer}"))?
    }

    /// One command whose reply is a string, a number or null. The line is split at spaces.
    pub fn try_command(&self, target: &Target, line: &str) -> Result<Option<String>, String> {
        self.try_order(&Order::Command { target: target.clone(), words: line.split(' ').map(String::from).collect() })
    }

    /// Through the Service, which can refuse connections for a moment after its pods change.
    pub fn command(&self, line: &str) -> Option<String> {
        let service = self.service();
        wait::until_ok(line, || self.try_command(&service, line))
    }

    /// The checker speaks TLS from now on, and trusts these CA certificates.
    pub fn trust(&self, authority: &str) {
        self.try_order::<()>(&Order::Trust(authority.into())).unwrap();
    }

    pub fn start_checker(&self, target: Target, keys: usize) {
        self.try_order::<()>(&Order::Start { target, keys }).unwrap();
    }

    /// The longest wait since the last call, once requests are flowing.
    pub fn longest_wait(&self) -> Duration {
        self.try_order(&Order::LongestWait).unwrap()
    }

    pub fn finish_checker(&self) -> Tally {
        self.try_order(&Order::Finish).unwrap()
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs =
                "logs --prefix --tail=80 --max-log-requests=50 --ignore-errors -l app.kubernetes.io/name=ringcache";
            let own = ["get cacheclusters -o yaml", "get pods -o wide", "events", "logs checker", logs]
                .map(|line| (&self.kubectl, line));
            for (kubectl, line) in
                own.into_iter().chain([(&Kubectl::operator(), "get pods -o wide"), (&Kubectl::operator(), logs)])
            {
                eprintln!(
                    "--- kubectl -n {} {line}\n{}",
                    kubectl.0,
                    kubectl.try_run(line).unwrap_or_else(|error| error)
                );
            }
        }
        self.kubectl.try_run(&format!("delete namespace {} --wait=false", self.kubectl.0)).ok();
    }
}
