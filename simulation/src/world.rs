//! One simulated run: the clock that drives everything, and the checks of the cluster as a whole.

use std::{collections::BTreeMap, net::IpAddr};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringcache_node::state::Route;
use ringcache_planner::{Desired, Goal};
use ringcache_topology::{FeatureLevel, MoveId, MovePhase, Role, Slot};

use crate::{
    clients::Clients,
    fault_profile::{Aim, Defect, FaultProfile, TIMEOUT_MS},
    ledger::Ledger,
    network::Network,
    operator::Operator,
    outcomes::{Outcome, Outcomes},
    pairs::PAIRS,
    pods::Pods,
    process::Process,
    values,
};

const TICK_MS: u64 = 10;
const FAULTS_MS: u64 = 10_000;
const CONVERGENCE_MS: u64 = 60_000;

/// A cluster, its operator and its clients, all drawn from one seed.
pub struct World {
    /// What happened, a line for each fault and each notice.
    pub history: Vec<String>,
    pub outcomes: Outcomes,
    pub(crate) profile: FaultProfile,
    pub(crate) aim: Aim,
    pub(crate) goal: Goal,
    pub(crate) network: Network,
    pub(crate) operator: Operator,
    pub(crate) processes: BTreeMap<IpAddr, Process>,
    pub(crate) pods: Pods,
    clients: Clients,
    ledger: Ledger,
    defect: Option<Defect>,
    /// The latest move that the nodes were seen to finish by themselves.
    finished_move: MoveId,
}

impl World {
    pub fn new(seed: u64, defect: Option<Defect>) -> Self {
        let (profile, mut rng) = (FaultProfile::of(seed), StdRng::seed_from_u64(seed));
        let mut spec = profile.first_spec(&mut rng);
        if defect == Some(Defect::NoTwoPhaseCommit) {
            // Nodes of that level would hold these settings back for ever.
            (spec.settings.reads, spec.settings.users) = Default::default();
            (spec.settings.max_entries, spec.settings.evict_only) = Default::default();
        }
        let goal = Goal::new(spec);
        let (cuts, listeners) = Default::default();
        let (mut clients, mut ledger) = (Clients::default(), Ledger::new(profile != FaultProfile::Wild));
        clients.are_evicted = goal.desired.settings.max_entries.is_some();
        ledger.expects_certainty &= defect != Some(Defect::NoTwoPhaseCommit);
        clients.has_medley = defect != Some(Defect::NoTwoPhaseCommit);
        Self {
            profile,
            aim: Aim::of(seed),
            network: Network { now_ms: 0, max_delay_ms: rng.random_range(0..40), rng, cuts, listeners },
            operator: Operator::new(&goal),
            history: vec![format!("{profile:?}: {:?}", goal.desired)],
            outcomes: Outcomes::default(),
            goal,
            processes: BTreeMap::new(),
            pods: Pods::default(),
            clients,
            ledger,
            defect,
            finished_move: MoveId::default(),
        }
    }

    pub(crate) fn note(&mut self, what: String) {
        self.history.push(format!("{:6} {what}", self.network.now_ms));
    }

    /// Returns the first promise that was broken.
    pub fn run(&mut self) -> Result<(), String> {
        self.begin()?;
        for _ in 0..FAULTS_MS / TICK_MS {
            self.disturb();
            self.tick_with_requests()?;
        }
        self.note("the faults stop".into());
        self.finish()
    }

    /// In place of [`World::run`]: the operator dies when it has sealed a batch of slots, and stays away until the
    /// batch has been written to and every key has been read. Returns for how long the slots were not served.
    pub fn run_with_an_abandoned_seal(&mut self) -> Result<u64, String> {
        self.begin()?;
        self.goal = Goal::new(Desired { shards: self.goal.desired.shards + 1, ..self.goal.desired.clone() });
        let batch = loop {
            self.tick_with_requests()?;
            let record = &self.operator.record;
            if let Some(batch) = record.moves.iter().find(|batch| batch.phase == MovePhase::Sealing).cloned() {
                break batch;
            }
        };
        let sealed_ms = self.network.now_ms;
        self.operator.plans = false;
        while self.processes.values().any(|process| process.node().view().recorded.epoch < self.operator.record.epoch) {
            self.tick_with_requests()?;
        }
        self.operator.crash(u64::MAX);
        let slot = batch.slots.iter().next().ok_or("an empty batch")?;
        while !self.is_served(slot) {
            (self.network.now_ms < sealed_ms + CONVERGENCE_MS).then_some(()).ok_or("the batch stays held")?;
            self.tick_with_requests()?;
        }
        let held_ms = self.network.now_ms - sealed_ms;
        (0..FAULTS_MS / TICK_MS / 4).try_for_each(|_| self.tick_with_requests())?;
        // This is long enough for a line of work across shards to clear, and too short for a request to give up.
        (0..TIMEOUT_MS * 4 / TICK_MS).try_for_each(|_| self.tick())?;
        self.clients.are_idle().then_some(()).ok_or("clients are waiting for the operator")?;
        self.operator.crash(self.network.now_ms);
        self.operator.plans = true;
        self.finish().map(|()| held_ms)
    }

    /// Whether a node serves the slot, and none holds its requests back.
    fn is_served(&self, slot: Slot) -> bool {
        let routes: Vec<_> = self.processes.values().map(|process| process.node().view().route(slot)).collect();
        routes.contains(&Route::Local) && !routes.contains(&Route::Held)
    }

    fn begin(&mut self) -> Result<(), String> {
        self.converge(0)?;
        self.clients.create_keys(self.processes.values().next().ok_or("no processes")?);
        self.converge(0)
    }

    fn finish(&mut self) -> Result<(), String> {
        // That is longer than any fault lasts, or a primary takes to tidy up.
        self.converge(5 * TIMEOUT_MS)?;
        self.ledger.acknowledge_decided();
        self.read_everything()?;
        self.check_idle()?;
        self.note(format!("{} writes were acknowledged", self.ledger.acknowledged));
        self.note(format!("the digest of the traffic is {:016x}", self.ledger.digest()));
        (0..self.ledger.undone).for_each(|_| self.outcomes.reach(Outcome::UndoneWrite));
        // A key that expires just now has not yet left the replicas.
        for _ in 0..TIMEOUT_MS * 4 / TICK_MS {
            if self.compare_replicas().is_ok() {
                break;
            }
            self.tick()?;
        }
        self.compare_replicas()
    }

    /// No work across shards may be left over once the faults and the clients have stopped.
    fn check_idle(&mut self) -> Result<(), String> {
        (0..TIMEOUT_MS / TICK_MS).try_for_each(|_| self.tick())?;
        for node in self.processes.values().map(Process::node) {
            let stats = node.store.stats();
            (0..stats.expirations.min(1)).for_each(|_| self.outcomes.reach(Outcome::Expiry));
            (0..stats.evictions.min(1)).for_each(|_| self.outcomes.reach(Outcome::Eviction));
            (0..node.totals.replica_reads.total().min(1)).for_each(|_| self.outcomes.reach(Outcome::ReplicaRead));
            (0..node.totals.copy_reads.total().min(1)).for_each(|_| self.outcomes.reach(Outcome::CopyRead));
            if node.locks.any() || node.log.unresolved_work() > 0 {
                return Err(format!("{} is left with work across shards", node.name));
            }
        }
        Ok(())
    }

    /// Runs until the cluster has been ready, and no client has been waiting, for more than `steady_ms`.
    fn converge(&mut self, steady_ms: u64) -> Result<(), String> {
        let mut ready_ms = 0;
        for _ in 0..CONVERGENCE_MS / TICK_MS {
            self.tick()?;
            let health = &self.operator.assessment.health;
            let current =
                health.epoch == self.operator.record.epoch && self.operator.down_until_ms < self.network.now_ms;
            let ready = current && !health.shards.is_empty() && health.unready().is_none();
            ready_ms = if ready { ready_ms + TICK_MS } else { 0 };
            if ready_ms > steady_ms && self.clients.are_idle() {
                return Ok(());
            }
        }
        Err(format!("no convergence: {:?}\n{:?}", self.operator.assessment, self.operator.record))
    }

    fn read_everything(&mut self) -> Result<(), String> {
        let member = self.operator.record.members().next().ok_or("no members")?;
        let expected = self.clients.reads + self.ledger.keys.len() + PAIRS + 2;
        self.clients.read_all(&self.processes[&member.endpoint.host], &self.ledger);
        self.converge(0)?;
        if self.clients.reads == expected { Ok(()) } else { Err("nobody serves some of the keys".into()) }
    }

    pub(crate) fn stop(&mut self, address: IpAddr) {
        self.network.listeners.remove(&address);
        if let Some(process) = self.processes.remove(&address) {
            self.clients.disconnect(process.node().incarnation);
        }
    }

    fn tick_with_requests(&mut self) -> Result<(), String> {
        self.clients.send_some(&self.processes, &self.ledger, &mut self.network.rng);
        self.tick()
    }

    fn tick(&mut self) -> Result<(), String> {
        self.network.now_ms += TICK_MS;
        let template = self.goal.desired.settings.max_memory_bytes;
        for address in self.pods.tend(&mut self.operator.assessment, template, &mut self.processes, &mut self.network) {
            self.stop(address);
        }
        self.step_processes();
        if self.operator.down_until_ms < self.network.now_ms {
            self.step_operator()?;
        }
        let fulfilled = self.operator.record.shards.iter().any(|it| it.primary == self.goal.desired.switchover);
        if fulfilled && self.network.rng.random_bool(0.05) {
            self.goal.desired.switchover = None;
        }
        self.check_writers()?;
        self.ledger.violation.take().map_or(Ok(()), Err)
    }

    fn step_processes(&mut self) {
        let Self { network, ledger, outcomes, .. } = self;
        for process in self.processes.values_mut() {
            process.links.repeats_sets = self.defect == Some(Defect::RepeatedSets);
            if self.defect == Some(Defect::NoTwoPhaseCommit) {
                process.features = FeatureLevel::COLLECTIONS;
            }
            if self.defect == Some(Defect::NoFencing) {
                let (node, now) = (process.node(), process.now(network));
                node.renew(&node.view(), now.clock_ms, now);
            }
            let view = process.node().snapshot();
            let is_target = |id| view.led_shard().zip(view.batch(id)).is_some_and(|(shard, it)| it.to == shard.id);
            if let Some(&id) = view.presumed.last().filter(|&&id| id > self.finished_move && is_target(id)) {
                self.finished_move = id;
                outcomes.reach(Outcome::FinishedMove);
            }
            if !process.is_paused(network) {
                process.step(network, ledger, outcomes);
                self.clients.step(process, network, ledger, outcomes);
            }
            // One that has frozen in this step made its last requests with the clock of its waking, and sends them then.
            if !process.is_paused(network) {
                process.send_forwarded(network);
            }
        }
    }

    fn step_operator(&mut self) -> Result<(), String> {
        let pods = self.pods.observe(self.goal.desired.settings.max_memory_bytes, &self.processes);
        self.operator.talk(&pods, &mut self.network);
        if self.operator.plans && self.network.now_ms.is_multiple_of(2 * TICK_MS) {
            for notice in self.operator.plan(&self.goal, pods, self.network.now_ms)? {
                self.outcomes.reach(Outcome::Notice(notice.reason));
                self.note(format!("epoch {}: {}", self.operator.record.epoch, notice.message));
            }
        }
        Ok(())
    }

    /// A paused process counts too: it may wake at any moment and act on what it believes.
    fn check_writers(&self) -> Result<(), String> {
        let mut writers: Vec<Option<&str>> = vec![None; self.ledger.keys.len()];
        for process in self.processes.values() {
            let (node, view) = (process.node(), process.node().view());
            if !node.holds_lease(&view, process.now(&self.network).clock_ms) {
                continue;
            }
            for (key, writer) in self.ledger.keys.iter().zip(&mut writers) {
                if view.route(key.slot) == Route::Local
                    && let Some(other) = writer.replace(&node.name)
                {
                    return Err(format!("two writers for slot {}: {other} and {}", key.slot, node.name));
                }
            }
        }
        Ok(())
    }

    fn compare_replicas(&self) -> Result<(), String> {
        for shard in &self.operator.record.shards {
            let primary = values::dump(self.processes[&shard.primary().ok_or("no primary")?.endpoint.host].node());
            if let Some((_, stray)) = primary.keys().find(|(_, name)| !shard.slots.contains(Slot::of(name))) {
                return Err(format!("shard {} has kept {}", shard.id, stray.escape_ascii()));
            }
            for replica in shard.replicas().map(|member| &self.processes[&member.endpoint.host]) {
                if replica.node().view().role() != Role::Replica || values::dump(replica.node()) != primary {
                    return Err(format!("{} differs from its primary", replica.node().name));
                }
            }
        }
        Ok(())
    }
}
