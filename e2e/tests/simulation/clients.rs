//! Clients that can reach every node, whatever the partitions, and offer each request to all of them.

use std::{collections::BTreeMap, net::IpAddr};

use cache_server::{
    commands::{Batch, Origin},
    node::Route,
    resp::{Protocol, Value},
    routing::{Commit, Mode, execute},
};
use rand::RngExt;
use ringcache_topology::{Incarnation, Position, Slot};

use crate::{network::Network, process::Process};

const KEYS: usize = 64;

struct Key {
    name: String,
    slot: Slot,
    /// Every write that ran, in order: the version that it set, or `None` for a delete.
    writes: Vec<Option<usize>>,
    /// The latest of them that was acknowledged.
    acknowledged: usize,
}

struct Unconfirmed {
    key: usize,
    write: usize,
    at: (IpAddr, Incarnation),
    position: Position,
}

pub struct Clients {
    keys: Vec<Key>,
    unconfirmed: Vec<Unconfirmed>,
    /// Whether the faults are within what the write concern promises.
    pub expect_no_loss: bool,
    pub acknowledged: u64,
}

fn run(process: &Process, words: &[&[u8]], network: &Network) -> Option<(Vec<u8>, Commit)> {
    let (node, now, mut batch) = (&process.node, process.now(network), Batch::default());
    let mode = Mode { protocol: Protocol::Resp2, atomic: false, term: node.view().led_shard()?.term, writer: 0 };
    batch.push(words.iter().copied(), &node.store, Origin::Client);
    let (answer, commit) = execute(node, &batch, mode, now, || now.clock_ms);
    answer.obstacle.is_none().then(|| (answer.replies.to_vec(), commit))
}

impl Clients {
    pub fn new(expect_no_loss: bool) -> Self {
        let key = |name: String| Key { slot: Slot::of(name.as_bytes()), name, writes: vec![None], acknowledged: 0 };
        Self {
            keys: (0..KEYS).map(|n| key(format!("key:{n}"))).collect(),
            unconfirmed: Vec::new(),
            expect_no_loss,
            acknowledged: 0,
        }
    }

    /// A paused process counts too: it may wake at any moment and act on what it believes.
    pub fn check_writers(&self, processes: &BTreeMap<IpAddr, Process>, network: &Network) -> Result<(), String> {
        let mut writers: [Option<&str>; KEYS] = [None; KEYS];
        for process in processes.values() {
            let (node, view) = (&process.node, process.node.view());
            if node.holds_lease(&view, process.now(network).clock_ms) {
                for (key, writer) in
                    self.keys.iter().zip(&mut writers).filter(|(key, _)| view.route(key.slot) == Route::Local)
                {
                    if let Some(other) = writer.replace(&node.name) {
                        return Err(format!("two writers for slot {}: {other} and {}", key.slot, node.name));
                    }
                }
            }
        }
        Ok(())
    }

    pub fn write(&mut self, processes: &BTreeMap<IpAddr, Process>, network: &mut Network) {
        let index = network.rng.random_range(0..KEYS);
        let key = &mut self.keys[index];
        let (write, delete) = (key.writes.len(), network.rng.random_bool(0.2));
        // Some values are large, so that copies take several frames and the backlog overflows.
        let padding = if network.rng.random_bool(0.02) { network.rng.random_range(0..300_000) } else { 0 };
        let value = [format!("{write} ").into_bytes(), vec![b' '; padding]].concat();
        let words: &[&[u8]] =
            if delete { &[b"DEL", key.name.as_bytes()] } else { &[b"SET", key.name.as_bytes(), &value] };
        let mut awake = processes.values().filter(|process| !process.is_paused(network));
        let Some((process, (_, commit))) = awake.find_map(|process| Some((process, run(process, words, network)?)))
        else {
            return;
        };
        key.writes.push((!delete).then_some(write));
        match commit {
            Commit::Done(_) => (key.acknowledged, self.acknowledged) = (write, self.acknowledged + 1),
            Commit::Pending(position) => {
                self.unconfirmed.push(Unconfirmed {
                    key: index,
                    write,
                    at: (process.address, process.node.incarnation),
                    position,
                });
            }
            Commit::Lapsed => {}
        }
    }

    pub fn collect_confirmations(&mut self, processes: &BTreeMap<IpAddr, Process>) {
        self.unconfirmed.retain(|it| {
            let Some(node) = processes.get(&it.at.0).map(|it| &it.node).filter(|node| node.incarnation == it.at.1)
            else {
                return false;
            };
            let committed = node.signals.is_committed(it.position);
            if committed {
                self.keys[it.key].acknowledged = self.keys[it.key].acknowledged.max(it.write);
                self.acknowledged += 1;
            }
            !committed && node.view().led_shard().is_some_and(|shard| shard.term == it.position.term)
        });
    }

    /// Returns whether any node served the key.
    fn read(&self, key: &Key, processes: &BTreeMap<IpAddr, Process>, network: &Network) -> Result<bool, String> {
        let Some((reply, _)) = processes.values().find_map(|it| run(it, &[b"GET", key.name.as_bytes()], network))
        else {
            return Ok(false);
        };
        let version = |value: &[u8]| str::from_utf8(value.split(|&byte| byte == b' ').next()?).ok()?.parse().ok();
        let seen = if let Some(Value::Bulk(value)) = Value::of(&reply) { version(value) } else { None };
        if self.expect_no_loss && !key.writes[key.acknowledged..].contains(&seen) {
            return Err(format!(
                "{} is {seen:?}, and write {} was acknowledged: {:?}",
                key.name,
                key.acknowledged,
                &key.writes[key.acknowledged..]
            ));
        }
        Ok(true)
    }

    pub fn read_some(&self, processes: &BTreeMap<IpAddr, Process>, network: &mut Network) -> Result<(), String> {
        self.read(&self.keys[network.rng.random_range(0..KEYS)], processes, network).map(drop)
    }

    pub fn read_all(&self, processes: &BTreeMap<IpAddr, Process>, network: &Network) -> Result<(), String> {
        self.keys.iter().try_for_each(|key| {
            self.read(key, processes, network)?.then_some(()).ok_or(format!("nobody serves {}", key.name))
        })
    }
}
