//! Does for child processes what StatefulSets do for pods.

use std::{
    collections::BTreeMap,
    io::Write,
    net::{Ipv4Addr, TcpListener},
    num::NonZero,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use ringcache_topology::{Endpoint, Ports, ShardId, handshake::Credentials};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{LocalError, Manifest};
use crate::{crd::Startup, drive::Outputs, plan::Pod, shard_name};

/// The least time between two starts of one node.
/// Among the flags that all nodes share it has no value, since each has a port of its own.
const MEMCACHED_FLAG: &str = "--memcached-port";
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

struct Place {
    /// The k of the node's ports.
    number: u16,
    process: Option<Child>,
    started: Option<Instant>,
    /// Those that the manifest decides, as the process was started with them.
    flags: Vec<String>,
    terminating: bool,
}

/// The processes of a local cluster's nodes.
pub struct Children {
    server: PathBuf,
    data_dir: Option<PathBuf>,
    zones: Option<NonZero<u8>>,
    base_port: u16,
    cluster: String,
    cluster_uid: String,
    secret_file: NamedTempFile,
    places: BTreeMap<(ShardId, u8), Place>,
}

impl Children {
    pub fn new(
        server: Option<PathBuf>,
        data_dir: Option<PathBuf>,
        zones: Option<NonZero<u8>>,
        base_port: u16,
        cluster: &str,
        credentials: &Credentials,
    ) -> Result<Self, LocalError> {
        let beside =
            || std::env::current_exe().ok().map(|exe| exe.with_file_name("cache-server")).filter(|it| it.exists());
        let mut secret_file = NamedTempFile::with_prefix("ringcache-")?;
        secret_file.write_all(&credentials.secret)?;
        let server = server.or_else(beside).unwrap_or("cache-server".into());
        Ok(Self {
            server,
            data_dir,
            zones,
            base_port,
            cluster: cluster.into(),
            cluster_uid: credentials.cluster_uid.clone(),
            secret_file,
            places: BTreeMap::new(),
        })
    }

    fn name(&self, (shard, ordinal): (ShardId, u8)) -> String {
        format!("{}-{ordinal}", shard_name(&self.cluster, shard))
    }

    /// Each shard begins in another zone, which spreads the primaries too.
    fn zone(&self, (shard, ordinal): (ShardId, u8)) -> Option<String> {
        Some(format!("zone-{}", (shard.0 + u16::from(ordinal)) % u16::from(self.zones?.get())))
    }

    fn endpoint(&self, place: &Place) -> Endpoint {
        let [plain, cluster, http, metrics, peer] =
            std::array::from_fn(|i| self.base_port.saturating_add(10 * place.number + i as u16));
        Endpoint { host: Ipv4Addr::LOCALHOST.into(), ports: Ports { plain, cluster, http, metrics, peer } }
    }

    /// It follows the others.
    fn memcached_port(&self, place: &Place) -> Option<u16> {
        place.flags.iter().any(|flag| flag == MEMCACHED_FLAG).then(|| self.endpoint(place).ports.peer.saturating_add(1))
    }

    fn flags(&self, manifest: &Manifest) -> Vec<String> {
        let snapshots = manifest.startup.snapshots.filter(|_| self.data_dir.is_some());
        let mut flags = Startup { snapshots, ..manifest.startup.clone() }.flags();
        flags.push(format!("--max-memory={}", manifest.desired.settings.max_memory_bytes));
        flags.extend(manifest.startup.has_memcached.then(|| MEMCACHED_FLAG.into()));
        flags
    }

    pub fn pods(&self, manifest: &Manifest) -> Vec<Pod> {
        let flags = self.flags(manifest);
        let pod = |(&(shard, ordinal), place): (&(ShardId, u8), &Place)| Pod {
            name: self.name((shard, ordinal)),
            shard,
            ordinal,
            endpoint: Some(self.endpoint(place)),
            running: place.process.is_some(),
            terminating: place.terminating,
            outdated: place.process.is_some() && place.flags != flags,
            zone: self.zone((shard, ordinal)),
            ..Pod::default()
        };
        self.places.iter().map(pod).collect()
    }

    /// Each node's name, zone, ports and process id, as `/status` lists them.
    pub fn processes(&self) -> impl Iterator<Item = Value> {
        self.places.iter().map(|(&id, place)| {
            let mut ports = json!(self.endpoint(place).ports);
            self.memcached_port(place).into_iter().for_each(|port| ports["memcached"] = port.into());
            json!({ "name": self.name(id), "zone": self.zone(id), "ports": ports, "pid": place.process.as_ref().map(Child::id) })
        })
    }

    /// Starts, stops and restarts processes as the planner asks.
    pub fn tend(&mut self, outputs: &Outputs, manifest: &Manifest) -> Result<(), LocalError> {
        let flags = self.flags(manifest);
        let (assessment, desired) = (&outputs.assessment, &outputs.inputs.desired);
        let first = self.places.is_empty();
        let wanted =
            |(shard, ordinal): (ShardId, u8)| assessment.workloads.get(&shard).is_some_and(|&pods| ordinal < pods);
        for id in assessment.workloads.iter().flat_map(|(&shard, &pods)| (0..pods).map(move |ordinal| (shard, ordinal)))
        {
            if !self.places.contains_key(&id) && !desired.paused {
                let number =
                    (1..).find(|&number| self.places.values().all(|place| place.number != number)).unwrap_or(1);
                self.places
                    .insert(id, Place { number, process: None, started: None, flags: Vec::new(), terminating: false });
            }
        }
        for id in self.places.keys().copied().collect::<Vec<_>>() {
            let (name, stays) = (self.name(id), wanted(id) || desired.paused);
            let Some(mut place) = self.places.remove(&id) else { continue };
            if let Some(status) = place.process.as_mut().and_then(|process| process.try_wait().ok()?) {
                if !place.terminating {
                    tracing::warn!(node = name, %status, "a node ended");
                }
                (place.process, place.terminating) = (None, false);
            }
            let replace = assessment.restarts.contains(&name) && place.flags != flags;
            let mut outcome = Ok(());
            match &place.process {
                Some(process) if (replace || !stays) && !place.terminating => {
                    place.terminating = kill_process(Pid::from_child(process), Signal::TERM).is_ok();
                }
                None if !stays => continue,
                None if place.started.is_none_or(|started| started.elapsed() >= RESTART_INTERVAL) => {
                    if !desired.paused {
                        place.flags.clone_from(&flags);
                    }
                    outcome = self.start(id, &mut place);
                }
                _ => {}
            }
            self.places.insert(id, place);
            match outcome {
                Err(error) if first => return Err(error),
                Err(error) => tracing::warn!(node = name, %error, "cannot start a node"),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn start(&self, id: (ShardId, u8), place: &mut Place) -> Result<(), LocalError> {
        place.started = Some(Instant::now());
        let Ports { plain, cluster, http, metrics, peer } = self.endpoint(place).ports;
        let mut command = Command::new(&self.server);
        // The manifest alone configures the nodes.
        let inherited = ["RINGCACHE_THREADS", "RINGCACHE_MEMORY_LIMIT", "RINGCACHE_LOG_LEVEL", "RINGCACHE_LOG_FORMAT"];
        command.env("RINGCACHE_LOG_LEVEL", std::env::var_os("RINGCACHE_LOG_LEVEL").unwrap_or("warn".into()));
        for (variable, _) in std::env::vars_os() {
            if variable.to_str().is_some_and(|name| name.starts_with("RINGCACHE_") && !inherited.contains(&name)) {
                command.env_remove(variable);
            }
        }
        for (flag, port) in [
            ("port", plain),
            ("cluster-port", cluster),
            ("http-port", http),
            ("metrics-port", metrics),
            ("peer-port", peer),
        ]
        .into_iter()
        .chain(self.memcached_port(place).map(|port| ("memcached-port", port)))
        {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(|error| LocalError::Port(port, error))?;
            command.arg(format!("--{flag}={port}"));
        }
        command.args(["--cluster-uid", &self.cluster_uid, "--node-name", &self.name(id), "--shutdown-delay=300ms"]);
        command
            .args(place.flags.iter().filter(|flag| *flag != MEMCACHED_FLAG))
            .arg("--peer-secret-file")
            .arg(self.secret_file.path());
        if let Some(folder) = &self.data_dir {
            command.arg("--data-dir").arg(folder.join(format!("shard-{}-{}", id.0, id.1)));
        }
        // The pipe closes however this process ends. A group of its own keeps Ctrl-C from starting hand-overs.
        command.arg("--exit-with-stdin").stdin(Stdio::piped()).process_group(0);
        place.process = Some(command.spawn().map_err(|error| LocalError::Server(self.server.clone(), error))?);
        Ok(())
    }

    /// Nodes that keep snapshots get the time to write one.
    pub fn stop_all(&mut self) {
        let signal = if self.data_dir.is_some() { Signal::TERM } else { Signal::KILL };
        let processes: Vec<_> = std::mem::take(&mut self.places).into_values().filter_map(|it| it.process).collect();
        processes.iter().for_each(|process| _ = kill_process(Pid::from_child(process), signal));
        for mut process in processes {
            // Waiting would close the pipe, which ends a node at once.
            let _pipe = process.stdin.take();
            process.wait().ok();
        }
    }
}
