//! Networks that the kind cluster does not have: IPv6 pod addresses, and a mesh that hides who is calling.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    process::Command,
    time::Duration,
};

use cache_operator::{
    crd::CacheClusterSpec,
    drive::{Driver, Inputs, Record, RecordError, Surroundings},
    plan::Pod,
};
use ringcache_e2e::{
    checker::{Checker, Target},
    process::{PortBlock, Server, binary},
    wait,
};
use ringcache_topology::{Endpoint, Ports, ShardId, Topology};
use tempfile::NamedTempFile;
use tokio::{
    net::{TcpListener, TcpStream},
    runtime::Runtime,
    sync::{mpsc, watch},
};

const SECRET: &str = "a secret that is long enough for any node";
const POD_ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

struct Memory(Option<Topology>);

impl Record for Memory {
    async fn load(&mut self) -> Result<Option<Topology>, RecordError> {
        Ok(self.0.clone())
    }

    async fn store(&mut self, topology: &Topology) -> Result<(), RecordError> {
        self.0 = Some(topology.clone());
        Ok(())
    }

    fn version(&self) -> Option<&str> {
        None
    }
}

/// Takes connections at the pod's address and passes them on from 127.0.0.1. Like a mesh's sidecar, it goes on taking
/// them when the node has died.
async fn sidecar(port: u16) {
    let listener = TcpListener::bind((POD_ADDRESS, port)).await.unwrap();
    while let Ok((mut outside, _)) = listener.accept().await {
        tokio::spawn(async move {
            let mut inside = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
            outside.set_nodelay(true).and(inside.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut outside, &mut inside).await
        });
    }
}

fn serves_and_fails_over(meshed: bool) {
    let (runtime, block, secret) = (Runtime::new().unwrap(), PortBlock::reserve(), NamedTempFile::new().unwrap());
    let _entered = runtime.enter();
    std::fs::write(&secret, SECRET).unwrap();
    let start = |number: u16| {
        let all: [u16; 5] = std::array::from_fn(|index| block.base + 10 * number + index as u16);
        let ([plain, cluster, http, metrics, peer], shard, ordinal) = (all, ShardId(number / 2), number as u8 % 2);
        let name = format!("test-shard-{shard}-{ordinal}");
        let mut command = Command::new(binary("cache-server"));
        command.args(["--threads=1", "--log-level=error", "--cluster-uid=test", "--node-name", &name]);
        command.arg("--peer-secret-file").arg(secret.path()).arg(if meshed {
            "--bind=127.0.0.1"
        } else {
            "--bind=::1"
        });
        for (flag, port) in ["", "cluster-", "http-", "metrics-", "peer-"].into_iter().zip(all) {
            command.arg(format!("--{flag}port={port}"));
            if meshed {
                runtime.spawn(sidecar(port));
            }
        }
        let endpoint = Some(Endpoint { host: POD_ADDRESS, ports: Ports { plain, cluster, http, metrics, peer } });
        let pod = Pod { name, shard, ordinal, endpoint, running: true, ..Pod::default() };
        (pod, Server { child: command.spawn().unwrap(), port: plain })
    };
    let (pods, mut servers): (Vec<_>, Vec<_>) = (0..4).map(start).unzip();
    let surroundings = Surroundings {
        name: "test".into(),
        cluster_uid: "test".into(),
        mandate: watch::channel(None).1,
        notices: mpsc::channel(1).0,
        metrics: Default::default(),
    };
    let desired = CacheClusterSpec { shards: 2, ..CacheClusterSpec::default() }.desired().unwrap();
    let inputs = Inputs { desired, pods, settled: true, peer_secret: SECRET.into(), record_version: None };
    let driver = Driver::start(surroundings, Memory(None), inputs);
    let outputs = || wait::until_ok("a ring", || driver.progress.borrow().clone().and_then(Result::ok).ok_or(()));
    wait::until("the cluster to be ready", || outputs().assessment.health.unready().is_none());

    let ring = outputs().topology;
    let [doomed, survivor] = [0, 1].map(|shard| ring.shards[shard].primary().unwrap().endpoint.ports);
    let target =
        |cluster_port| Target { host: POD_ADDRESS.to_string(), port: survivor.plain, cluster_port, password: None };
    Checker::start(&target(Some(survivor.cluster)), 2000, Duration::from_millis(1)).finish().assert_flawless();

    servers.retain(|server| server.port != doomed.plain);
    wait::until("a new primary", || outputs().topology.shards[0].term > ring.shards[0].term);
    Checker::start(&target(None), 2000, Duration::from_millis(1)).finish().assert_flawless();
}

#[test]
fn a_cluster_works_at_ipv6_addresses() {
    serves_and_fails_over(false);
}

#[test]
fn a_cluster_works_behind_proxies_that_hide_the_source_address() {
    serves_and_fails_over(true);
}
