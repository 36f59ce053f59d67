//! What happens to a simulated cluster.

use std::net::IpAddr;

use rand::{RngExt, seq::IteratorRandom};
use ringcache_planner::Goal;
use ringcache_topology::WriteConcern;

use crate::{
    fault_profile::{FaultProfile, TIMEOUT_MS},
    operator,
    world::World,
};

impl World {
    pub(crate) fn disturb(&mut self) {
        let (now_ms, rng) = (self.network.now_ms, &mut self.network.rng);
        let until_ms = now_ms + rng.random_range(TIMEOUT_MS / 5..TIMEOUT_MS * 4);
        // Primaries are picked more often than their share.
        let primaries = self.operator.record.shards.iter().filter_map(|shard| Some(shard.primary()?.endpoint.host));
        let running = |address: &IpAddr| self.processes.contains_key(address);
        let Some(victim) = self.processes.keys().copied().chain(primaries.filter(running)).choose(rng) else { return };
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
                // A few nodes on one side. The operator is on either, and a cut may pass traffic one way.
                let everyone = self.processes.keys().copied().chain([operator::ADDRESS]);
                let (near, far): (Vec<_>, Vec<_>) =
                    everyone.partition(|&it| it == victim || self.network.rng.random_bool(0.2));
                let directions = self.network.rng.random_range(1..=5).min(3);
                for (&a, &b) in near.iter().flat_map(|a| far.iter().map(move |b| (a, b))) {
                    self.network.cuts.extend((directions & 1 != 0).then_some(((a, b), until_ms)));
                    self.network.cuts.extend((directions & 2 != 0).then_some(((b, a), until_ms)));
                }
                format!("cut off {name} with {near:?}, directions {directions:02b}, until {until_ms}")
            }
            _ => return,
        };
        self.note(what);
        self.goal = self.goal.amended(&desired).unwrap_or_else(|| Goal::new(desired));
    }

    /// Whether the promise of this profile still holds without the process.
    fn may_lose(&self, victim: IpAddr) -> bool {
        let record = &self.operator.record;
        let Some(shard) = record.shards.iter().find(|shard| shard.members.iter().any(|it| it.endpoint.host == victim))
        else {
            return true;
        };
        let keeps_data = |address: &IpAddr| {
            let whole = |process: &crate::process::Process| {
                process.leaving_since_ms.is_none() && process.node().log.position().is_some()
            };
            *address != victim && self.processes.get(address).is_some_and(whole)
        };
        let others = shard.members.iter().map(|member| member.endpoint.host).filter(keeps_data).count();
        let size = usize::from(self.goal.desired.settings.replicas_per_shard) + 1;
        match self.profile {
            FaultProfile::Wild => true,
            FaultProfile::WithinQuorum => others > size / 2,
            // As a disruption budget would have it.
            FaultProfile::Planned => others >= 1 && others + 1 == size && self.pods.count_in(shard.id) == size,
        }
    }
}
