//! Does for child processes what StatefulSets do for pods.

use std::{
    collections::BTreeMap,
    io::Write,
    net::{Ipv4Addr, TcpListener},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use ringcache_topology::{Endpoint, Ports, ShardId, handshake::Credentials};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::LocalError;
use crate::{drive::Outputs, plan::Pod, shard_name};

/// The least time between two starts of one node.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

struct Place {
    /// The k of the node's ports.
    number: u16,
    process: Option<Child>,
    started: Option<Instant>,
    max_memory_bytes: u64,
    terminating: bool,
}

pub struct Children {
    server: PathBuf,
    base_port: u16,
    cluster: String,
    cluster_uid: String,
    secret_file: NamedTempFile,
    places: BTreeMap<(ShardId, u8), Place>,
}

impl Children {
    pub fn new(
        server: Option<PathBuf>,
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

    fn endpoint(&self, place: &Place) -> Endpoint {
        let [plain, cluster, http, metrics, peer] =
            std::array::from_fn(|i| self.base_port.saturating_add(10 * place.number + i as u16));
        Endpoint { host: Ipv4Addr::LOCALHOST.into(), ports: Ports { plain, cluster, http, metrics, peer } }
    }

    pub fn pods(&self, max_memory_bytes: u64) -> Vec<Pod> {
        let pod = |(&(shard, ordinal), place): (&(ShardId, u8), &Place)| Pod {
            name: self.name((shard, ordinal)),
            shard,
            ordinal,
            endpoint: Some(self.endpoint(place)),
            running: place.process.is_some(),
            terminating: place.terminating,
            outdated: place.process.is_some() && place.max_memory_bytes != max_memory_bytes,
        };
        self.places.iter().map(pod).collect()
    }

    /// Each node's name, ports and process id.
    pub fn processes(&self) -> impl Iterator<Item = (String, Ports, Option<u32>)> {
        self.places
            .iter()
            .map(|(&id, place)| (self.name(id), self.endpoint(place).ports, place.process.as_ref().map(Child::id)))
    }

    /// Starts, stops and restarts processes as the planner asks.
    pub fn tend(&mut self, outputs: &Outputs) -> Result<(), LocalError> {
        let (assessment, desired) = (&outputs.assessment, &outputs.inputs.desired);
        let first = self.places.is_empty();
        let wanted =
            |(shard, ordinal): (ShardId, u8)| assessment.workloads.get(&shard).is_some_and(|&pods| ordinal < pods);
        for id in assessment.workloads.iter().flat_map(|(&shard, &pods)| (0..pods).map(move |ordinal| (shard, ordinal)))
        {
            if !self.places.contains_key(&id) && !desired.paused {
                let number =
                    (1..).find(|&number| self.places.values().all(|place| place.number != number)).unwrap_or(1);
                self.places.insert(
                    id,
                    Place { number, process: None, started: None, max_memory_bytes: 0, terminating: false },
                );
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
            let replace =
                assessment.restarts.contains(&name) && place.max_memory_bytes != desired.settings.max_memory_bytes;
            let mut outcome = Ok(());
            match &place.process {
                Some(process) if (replace || !stays) && !place.terminating => {
                    place.terminating = kill_process(Pid::from_child(process), Signal::TERM).is_ok();
                }
                None if !stays => continue,
                None if place.started.is_none_or(|started| started.elapsed() >= RESTART_INTERVAL) => {
                    if !desired.paused {
                        place.max_memory_bytes = desired.settings.max_memory_bytes;
                    }
                    outcome = self.start(&name, &mut place);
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

    fn start(&self, name: &str, place: &mut Place) -> Result<(), LocalError> {
        place.started = Some(Instant::now());
        let Ports { plain, cluster, http, metrics, peer } = self.endpoint(place).ports;
        let mut command = Command::new(&self.server);
        // The manifest alone configures the nodes.
        let inherited = ["RINGCACHE_THREADS", "RINGCACHE_LOG_LEVEL", "RINGCACHE_LOG_FORMAT"];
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
        ] {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(|error| LocalError::Port(port, error))?;
            command.arg(format!("--{flag}={port}"));
        }
        command.args(["--cluster-uid", &self.cluster_uid, "--node-name", name, "--shutdown-delay=300ms"]);
        command
            .arg(format!("--max-memory={}", place.max_memory_bytes))
            .arg("--peer-secret-file")
            .arg(self.secret_file.path());
        // The pipe closes however this process ends. A group of its own keeps Ctrl-C from starting hand-overs.
        command.arg("--exit-with-stdin").stdin(Stdio::piped()).process_group(0);
        place.process = Some(command.spawn().map_err(|error| LocalError::Server(self.server.clone(), error))?);
        Ok(())
    }

    pub fn kill_all(&mut self) {
        for mut process in std::mem::take(&mut self.places).into_values().filter_map(|place| place.process) {
            process.kill().and_then(|()| process.wait()).ok();
        }
    }
}
