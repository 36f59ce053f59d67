//! Faults, made through `docker` on the cluster's nodes. Each is undone when it is dropped.

use super::{CONTROL_PLANE, Kubectl, run};
use crate::wait;

pub(super) fn on_node(node: &str, command: &[&str]) -> Result<String, String> {
    run("docker", &[&["exec", node], command].concat(), "")
}

fn container_of(kubectl: &Kubectl, pod: &str) -> (String, String) {
    let pod = kubectl.get(&format!("pod/{pod}"));
    let text = |value: &serde_json::Value| value.as_str().expect("the pod is running").replace("containerd://", "");
    (text(&pod["spec"]["nodeName"]), text(&pod["status"]["containerStatuses"][0]["containerID"]))
}

fn signal((node, id): &(String, String), signal: &str) -> Result<String, String> {
    on_node(node, &["ctr", "-n", "k8s.io", "task", "kill", "-s", signal, id])
}

pub fn signal_container(kubectl: &Kubectl, pod: &str, name: &str) {
    wait::until_ok("a running container", || signal(&container_of(kubectl, pod), name));
}

/// A container that is stopped until this is dropped.
pub struct Frozen((String, String));

impl Frozen {
    pub fn new(kubectl: &Kubectl, pod: &str) -> Self {
        let container = container_of(kubectl, pod);
        signal(&container, "STOP").unwrap();
        Self(container)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        signal(&self.0, "CONT").ok();
    }
}

/// A pod's packets to and from some addresses are dropped.
pub struct Partition {
    node: String,
    table: String,
}

impl Partition {
    pub fn new(kubectl: &Kubectl, pod: &str, from: &[String]) -> Self {
        let [node, ip] = [".spec.nodeName", ".status.podIP"].map(|path| kubectl.field(&format!("pod/{pod}"), path));
        let (table, others) = (format!("ringcache_fault_{:x}", rand::random::<u32>()), from.join(", "));
        let rules = format!(
            "table ip {table} {{ chain cut {{ type filter hook forward priority -200; \
             ip saddr {ip} ip daddr {{ {others} }} drop; ip daddr {ip} ip saddr {{ {others} }} drop; }}; }}"
        );
        on_node(&node, &["nft", &rules]).unwrap();
        Self { node, table }
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        on_node(&self.node, &["nft", "delete", "table", "ip", &self.table]).ok();
    }
}

/// The connections that the operator's pods have to the API server go silent, and new ones work.
pub struct DeadApiConnections {
    _rules: Vec<Partition>,
}

impl DeadApiConnections {
    pub fn of_the_operator() -> Self {
        let silence = |pod: &serde_json::Value| {
            let (node, ip) = (pod["spec"]["nodeName"].as_str()?.to_owned(), pod["status"]["podIP"].as_str()?);
            let table = format!("ringcache_fault_{:x}", rand::random::<u32>());
            let rules = format!(
                "table ip {table} {{ set fresh {{ type inet_service; flags dynamic; }}; \
                 chain cut {{ type filter hook forward priority -200; \
                 ip saddr {ip} tcp dport 6443 tcp flags syn add @fresh {{ tcp sport }}; \
                 ip saddr {ip} tcp dport 6443 tcp sport != @fresh drop; \
                 ip daddr {ip} tcp sport 6443 tcp dport != @fresh drop; }}; }}"
            );
            on_node(&node, &["nft", &rules]).unwrap();
            Some(Partition { node, table })
        };
        Self {
            _rules: Kubectl::operator().get("pods")["items"].as_array().unwrap().iter().filter_map(silence).collect(),
        }
    }
}

/// A machine that goes silent.
pub struct LostNode(String);

impl LostNode {
    pub fn new(node: &str) -> Self {
        // Or the kernel would close its connections, which tells its peers more than a lost machine does.
        on_node(node, &["ip", "link", "set", "eth0", "down"]).unwrap();
        run("docker", &["kill", node], "").unwrap();
        Self(node.into())
    }
}

impl Drop for LostNode {
    fn drop(&mut self) {
        run("docker", &["start", &self.0], "").ok();
    }
}

/// The API server is out of reach until this is dropped.
pub struct ApiOutage(());

impl ApiOutage {
    const MANIFEST: &str = "/etc/kubernetes/manifests/kube-apiserver.yaml";
    const ASIDE: &str = "/etc/kubernetes/kube-apiserver.yaml";

    /// Returns when the API server has stopped answering.
    pub fn begin() -> Self {
        on_node(CONTROL_PLANE, &["mv", Self::MANIFEST, Self::ASIDE]).unwrap();
        wait::until("the API server to stop", || {
            Kubectl::operator().try_run("get --raw /livez --request-timeout=2s").is_err()
        });
        Self(())
    }

    /// Keeps the outage going for a time. It is the length of the fault, not a wait for anything.
    pub fn last(self, duration: std::time::Duration) {
        std::thread::sleep(duration);
    }
}

impl Drop for ApiOutage {
    fn drop(&mut self) {
        on_node(CONTROL_PLANE, &["mv", Self::ASIDE, Self::MANIFEST]).ok();
        if !std::thread::panicking() {
            wait::until_ok("the API server", || Kubectl::operator().try_run("get --raw /readyz --request-timeout=2s"));
        }
    }
}

/// No operator pod is running.
pub struct StoppedOperator(Kubectl);

impl StoppedOperator {
    pub fn begin() -> Self {
        let kubectl = Kubectl::operator();
        kubectl.run("scale deployment/ringcache-operator --replicas=0");
        wait::until_equal("the operator to stop", "", || kubectl.run("get pods -o name"));
        Self(kubectl)
    }
}

impl Drop for StoppedOperator {
    fn drop(&mut self) {
        self.0.try_run("scale deployment/ringcache-operator --replicas=2").ok();
        if !std::thread::panicking() {
            super::wait_for_operator();
        }
    }
}
