//! What happens to a simulated cluster.

use std::net::IpAddr;

use rand::{RngExt, seq::IteratorRandom};
use ringcache_planner::{Desired, Goal};
use ringcache_topology::{Shard, WriteConcern};

use crate::{
    fault_profile::{Aim, FaultProfile, TIMEOUT_MS},
    operator,
    world::World,
};

fn addresses(shard: &Shard) -> impl Iterator<Item = IpAddr> {
    shard.members.iter().map(|member| member.endpoint.host)
}

impl World {
    /// Draws what happens in one tick, which is mostly nothing.
    pub(crate) fn disturb(&mut self) {
        let is_aimed = matches!(self.aim, Aim::Shard(_));
        if is_aimed && self.operator.record.moves.is_empty() && self.network.rng.random_bool(0.02) {
            let shards = self.network.rng.random_range(1..=3);
            self.note(format!("scale to {shards}"));
            self.wish(Desired { shards, ..self.goal.desired.clone() });
        }
        if self.network.rng.random_bool(if is_aimed { 0.03 } else { 0.02 }) {
            self.cause_fault();
        }
    }

    fn wish(&mut self, desired: Desired) {
        self.goal = self.goal.amended(&desired).unwrap_or_else(|| Goal::new(desired));
    }

    /// Primaries are picked more often than their share.
    fn draw_victim(&mut self) -> Option<IpAddr> {
        let (shards, rng) = (&self.operator.record.shards, &mut self.network.rng);
        let running = |address: &IpAddr| self.processes.contains_key(address);
        let primary = |shard: &Shard| Some(shard.primary()?.endpoint.host);
        let Aim::Shard(aim) = self.aim else {
            return self.processes.keys().copied().chain(shards.iter().filter_map(primary).filter(running)).choose(rng);
        };
        let kept = self.operator.record.shard(aim).filter(|_| rng.random_bool(0.75));
        let shard = kept.or_else(|| shards.iter().choose(rng))?;
        self.aim = Aim::Shard(shard.id);
        addresses(shard).chain([primary(shard); 3].into_iter().flatten()).filter(running).choose(rng)
    }

    /// The two sides of a partition, with the victim on the first. The operator is on either.
    fn draw_sides(&mut self, victim: IpAddr) -> (Vec<IpAddr>, Vec<IpAddr>) {
        let (everyone, rng) = (self.processes.keys().copied().chain([operator::ADDRESS]), &mut self.network.rng);
        if let Aim::Shard(aim) = self.aim
            && let Some(shard) = self.operator.record.shard(aim)
            && rng.random()
        {
            // Everyone else still reaches both sides, so a primary keeps its lease and hears of no replica.
            return (vec![victim], addresses(shard).filter(|&it| it != victim).collect());
        }
        everyone.partition(|&it| it == victim || rng.random_bool(0.2))
    }

    fn cause_fault(&mut self) {
        let until_ms = self.network.now_ms + self.network.rng.random_range(TIMEOUT_MS / 5..TIMEOUT_MS * 4);
        let Some(victim) = self.draw_victim() else { return };
        let rng = &mut self.network.rng;
        let name = self.processes[&victim].node().name.clone();
        let mut desired = self.goal.desired.clone();

        let what = match rng.random_range(if self.profile == FaultProfile::Planned { 0..7 } else { 0..16 }) {
            0 | 1 => {
                desired.shards = rng.random_range(1..=3);
                format!("scale to {}", desired.shards)
            }
            2 if self.profile != FaultProfile::WithinQuorum
                && desired.settings.write_concern == WriteConcern::Async =>
            {
                desired.settings.replicas_per_shard = self.profile.draw_replicas(rng);
                format!("{} replicas", desired.settings.replicas_per_shard)
            }
            2 | 3 if self.profile == FaultProfile::WithinQuorum => return,
            2 | 3 => {
                desired.settings.max_memory_bytes += 1 << 20;
                "roll out an update".into()
            }
            4 => {
                desired.switchover = Some(name.clone());
                format!("switch over to {name}")
            }
            5 => {
                self.operator.crash(until_ms);
                format!("the operator is down until {until_ms}")
            }
            6 if self.may_lose(victim) => {
                self.pods.terminate(&name);
                format!("delete {name}")
            }
            7..=9 if self.may_lose(victim) => {
                self.stop(victim);
                self.pods.restart_at(victim, until_ms);
                format!("kill {name} until {until_ms}")
            }
            10 => {
                self.processes.entry(victim).and_modify(|process| process.pause_within_request(until_ms));
                format!("pause {name} in its next request until {until_ms}")
            }
            11 => {
                self.processes.entry(victim).and_modify(|process| process.paused_until_ms = until_ms);
                format!("pause {name} until {until_ms}")
            }
            12..=15 => {
                let (near, far) = self.draw_sides(victim);
                // A cut may pass traffic one way.
                let directions = self.network.rng.random_range(1..=5).min(3);
                for (&a, &b) in near.iter().flat_map(|a| far.iter().map(move |b| (a, b))) {
                    self.network.cuts.extend((directions & 1 != 0).then_some(((a, b), until_ms)));
                    self.network.cuts.extend((directions & 2 != 0).then_some(((b, a), until_ms)));
                }
                format!("cut off {name} with {near:?} from {far:?}, directions {directions:02b}, until {until_ms}")
            }
            _ => return,
        };
        self.note(what);
        self.wish(desired);
    }

    /// Whether the promise of this profile still holds without the process.
    fn may_lose(&self, victim: IpAddr) -> bool {
        let record = &self.operator.record;
        let Some(shard) = record.shards.iter().find(|shard| addresses(shard).any(|it| it == victim)) else {
            return true;
        };
        let keeps_data = |address: &IpAddr| {
            let whole = |process: &crate::process::Process| {
                process.leaving_since_ms.is_none() && process.node().log.position().is_some()
            };
            *address != victim && self.processes.get(address).is_some_and(whole)
        };
        let others = addresses(shard).filter(keeps_data).count();
        let size = usize::from(self.goal.desired.settings.replicas_per_shard) + 1;
        match self.profile {
            FaultProfile::Wild => true,
            FaultProfile::WithinQuorum => others > size / 2,
            // As a disruption budget would have it.
            FaultProfile::Planned => others >= 1 && others + 1 == size && self.pods.count_in(shard.id) == size,
        }
    }
}
