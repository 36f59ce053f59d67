//! Drives the kind cluster that `e2e/cluster up` made, through kubectl and docker.

mod admission;
mod audit;
mod cache;
mod faults;
mod inspection;
mod volume;

use std::{
    io::Write,
    process::{Command, Stdio},
    time::Duration,
};

pub use admission::Admission;
pub use audit::OperatorWrite;
pub use cache::Cache;
pub use faults::{ApiOutage, DeadApiConnections, Frozen, LostNode, Partition, StoppedOperator, signal_container};
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use volume::{Volume, mounted_file};

use crate::{checker::Target, proxy::Link, soak::Plan, wait};

pub const OPERATOR_NAMESPACE: &str = "ringcache-system";
pub const CONTROL_PLANE: &str = "ringcache-control-plane";
pub const PREVIOUS_IMAGE: &str = "localhost/ringcache:previous";
pub const FIRST_IMAGE: &str = "localhost/ringcache:first";
pub const OTHER_IMAGE: &str = "localhost/ringcache:other";
const CONTEXT: &str = "kind-ringcache";

/// What the checker's pod can be told to do.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Start {
        target: Target,
        keys: usize,
    },
    LongestWait,
    /// Stores this many mebibytes, in values whose size swings between small and large.
    Fill {
        target: Target,
        mebibytes: usize,
    },
    Finish,
    /// From now on, speak TLS and trust these CA certificates. With none, stop speaking it.
    Trust(String),
    /// From now on, take connections on this port and never answer them.
    Stall {
        port: u16,
    },
    /// Stores this many numbered keys.
    Store {
        target: Target,
        keys: usize,
    },
    /// How many of them are there, with their values.
    Count {
        target: Target,
        keys: usize,
    },
    /// Whether each port takes a connection.
    Knock {
        host: String,
        ports: Vec<u16>,
    },
    StartRivals {
        old: Target,
        new: Target,
    },
    FinishRivals,
    StartTransfers(Target),
    FinishTransfers,
    /// From now on, pass connections to this port on to `upstream`, over a link with this round trip.
    Relay {
        port: u16,
        upstream: Target,
        round_trip: Duration,
    },
    SetLink(Link),
    /// Stores keys of every kind, and keeps changing some.
    StartWriter(Target),
    WaitForWriter,
    FinishWriter,
    /// The number of keys, if both caches hold the same.
    Compare(Target, Target),
    StartSoak(Plan),
    WaitForSoak,
    FinishSoak,
    Command {
        target: Target,
        words: Vec<String>,
    },
    /// Lines for the memcached port, as [`Memcached::run`](crate::memcached::Memcached::run) takes them.
    Memcached {
        host: String,
        lines: String,
    },
    Http {
        method: String,
        url: String,
        token: Option<String>,
    },
}

/// The program's output, or what it complained of.
pub fn run(program: &str, arguments: &[&str], input: &str) -> Result<String, String> {
    assert!(
        std::env::var_os("RINGCACHE_E2E").is_some(),
        "run this through e2e/exec, which aims it at the test cluster"
    );
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output().map_err(|error| error.to_string())?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(format!("{program} {arguments:?}: {}", text(&output.stderr)))
    }
}

/// kubectl in one namespace.
#[derive(Clone)]
pub struct Kubectl(pub String);

impl Kubectl {
    pub fn operator() -> Self {
        Self(OPERATOR_NAMESPACE.into())
    }

    pub fn try_with(&self, arguments: &[&str], input: &str) -> Result<String, String> {
        run("kubectl", &[&["--context", CONTEXT, "--namespace", &self.0], arguments].concat(), input)
    }

    /// The line is split at spaces.
    pub fn try_run(&self, line: &str) -> Result<String, String> {
        self.try_with(&line.split(' ').collect::<Vec<_>>(), "")
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.try_run(line).unwrap()
    }

    /// The requests that the API server has had, summed over the series of its counter that `counted` accepts.
    pub fn api_requests(&self, counted: impl Fn(&str) -> bool) -> u64 {
        let metrics = self.run("get --raw /metrics");
        let series = metrics.lines().filter(|line| line.starts_with("apiserver_request_total") && counted(line));
        series.map(|line| line.rsplit(' ').next().and_then(|it| it.parse::<u64>().ok()).expect("a count")).sum()
    }

    pub fn try_apply(&self, manifest: &str) -> Result<String, String> {
        self.try_with(&["apply", "-f", "-"], manifest)
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&wait::until_ok(what, || self.try_run(&format!("get {what} -o json"))))
            .expect("kubectl prints JSON")
    }

    #[track_caller]
    pub fn field(&self, what: &str, path: &str) -> String {
        wait::until_ok(what, || self.try_with(&["get", what, "-o", &format!("jsonpath={{{path}}}")], ""))
    }
}

/// The name of the operator pod that leads.
pub fn leader() -> String {
    wait::until_ok("a leader", || {
        let holder = Kubectl::operator().field("lease/ringcache-operator", ".spec.holderIdentity");
        holder.split_once('_').map(|(pod, _)| pod.to_owned()).ok_or(holder)
    })
}

/// Returns when both operator pods are ready and one of them leads.
pub fn wait_for_operator() {
    let kubectl = Kubectl::operator();
    kubectl.run("rollout status deployment/ringcache-operator --timeout=180s");
    wait::until_ok("the leader's pod", || {
        kubectl.try_run(&format!("wait pod/{} --for=condition=Ready --timeout=2s", leader()))
    });
}
