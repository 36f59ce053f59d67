//! The topology in Redis Cluster's words.

use std::net::IpAddr;

use ringcache_topology::{Incarnation, Member, SLOT_COUNT, Shard, Slot, Topology};

use super::{Caller, CommandError, Outcome, Request};
use crate::{
    clients::Port,
    resp::{Protocol, Reply},
    state::Node,
};

pub(super) const NO_CLUSTER: CommandError = CommandError::fixed("ERR This instance has cluster support disabled");

pub fn node_id(incarnation: Incarnation) -> String {
    format!("{incarnation}{:024}", 0)
}

fn require_cluster_port(caller: &Caller) -> Outcome {
    match caller.client.entry.port {
        Port::Cluster => Ok(()),
        Port::Plain | Port::Memcached => Err(NO_CLUSTER),
    }
}

pub fn readonly(caller: &mut Caller, _: Request) -> Outcome {
    allow_replica_reads(caller, true)
}

pub fn readwrite(caller: &mut Caller, _: Request) -> Outcome {
    allow_replica_reads(caller, false)
}

fn allow_replica_reads(caller: &mut Caller, allowed: bool) -> Outcome {
    require_cluster_port(caller)?;
    caller.client.replica_reads = allowed;
    caller.reply.ok();
    Ok(())
}

pub fn cluster(caller: &mut Caller, request: Request) -> Outcome {
    require_cluster_port(caller)?;
    let (node, reply) = (caller.node, &mut caller.reply);
    let view = node.snapshot();
    let layout = Layout { node, topology: &view.topology, reached_at: caller.client.entry.local.ip() };
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"SLOTS", 2) if node.clustered => {
            let (protocol, kept) =
                (reply.protocol, &view.cluster_slots[usize::from(reply.protocol == Protocol::Resp3)]);
            reply.raw(kept.get_or_init(|| layout.slots(protocol)))
        }
        (b"SLOTS", 2) => reply.raw(&layout.slots(reply.protocol)),
        (b"SHARDS", 2) => layout.shards(reply),
        (b"NODES", 2) => reply.text(&layout.nodes(node.incarnation)),
        (b"INFO", 2) => reply.text(&layout.info(view.own_shard())),
        (b"MYID", 2) => reply.bulk(node_id(node.incarnation)),
        (b"KEYSLOT", 3) => reply.integer(Slot::of(request.arg(2)).number()),
        _ => return Err(CommandError::subcommand("CLUSTER", request.arg(1))),
    };
    Ok(())
}

struct Layout<'a> {
    node: &'a Node,
    topology: &'a Topology,
    /// Stands in for the address of a standalone node that listens on all of them.
    reached_at: IpAddr,
}

impl Layout<'_> {
    fn host(&self, member: &Member) -> String {
        if member.endpoint.host.is_unspecified() {
            self.reached_at.to_string()
        } else {
            self.node.announced_host(member)
        }
    }

    /// The shards that have a primary, each with its members, the primary first.
    fn served(&self) -> impl Iterator<Item = (&Shard, Vec<&Member>)> {
        let shards = self.topology.shards.iter();
        shards.filter_map(|shard| Some((shard, [shard.primary()?].into_iter().chain(shard.replicas()).collect())))
    }

    fn slots(&self, protocol: Protocol) -> Vec<u8> {
        let served: Vec<_> = self.served().collect();
        let ranges =
            served.iter().flat_map(|(shard, members)| shard.slots.ranges().into_iter().map(move |r| (r, members)));
        let mut ranges: Vec<_> = ranges.collect();
        ranges.sort_unstable_by_key(|(range, _)| *range);
        let mut out = Vec::new();
        let mut reply = Reply::new(&mut out, protocol);
        reply.array(ranges.len());
        for ((first, last), members) in ranges {
            reply.array(2 + members.len()).integer(first).integer(last);
            for member in members {
                reply
                    .array(3 + usize::from(member.zone.is_some()))
                    .bulk(self.host(member))
                    .integer(member.endpoint.ports.cluster);
                reply.bulk(node_id(member.incarnation));
                member.zone.iter().for_each(|zone| _ = reply.map(1).bulk("availability-zone").bulk(zone));
            }
        }
        out
    }

    fn shards<'r, 'o>(&self, reply: &'r mut Reply<'o>) -> &'r mut Reply<'o> {
        reply.array(self.served().count());
        for (shard, members) in self.served() {
            let ranges = shard.slots.ranges();
            reply.map(2).bulk("slots").array(ranges.len() * 2);
            for (first, last) in ranges {
                reply.integer(first).integer(last);
            }
            reply.bulk("nodes").array(members.len());
            for (index, member) in members.into_iter().enumerate() {
                reply.map(7 + usize::from(member.zone.is_some())).bulk("id").bulk(node_id(member.incarnation));
                reply.bulk("port").integer(member.endpoint.ports.cluster);
                reply.bulk("ip").bulk(self.host(member)).bulk("endpoint").bulk(self.host(member));
                reply.bulk("role").bulk(if index == 0 { "master" } else { "replica" });
                reply.bulk("replication-offset").integer(0).bulk("health").bulk("online");
                member.zone.iter().for_each(|zone| _ = reply.bulk("availability-zone").bulk(zone));
            }
        }
        reply
    }

    fn nodes(&self, me: Incarnation) -> String {
        let mut text = String::new();
        for (shard, members) in self.served() {
            for (index, member) in members.iter().enumerate() {
                let (id, host, ports) = (node_id(member.incarnation), self.host(member), member.endpoint.ports);
                let myself = if member.incarnation == me { "myself," } else { "" };
                let role =
                    if index == 0 { "master -".into() } else { format!("slave {}", node_id(members[0].incarnation)) };
                text += &format!(
                    "{id} {host}:{}@{} {myself}{role} 0 0 {} connected",
                    ports.cluster, ports.peer, shard.term
                );
                for (first, last) in shard.slots.ranges().into_iter().filter(|_| index == 0) {
                    text += &if first == last { format!(" {first}") } else { format!(" {first}-{last}") };
                }
                text.push('\n');
            }
        }
        text
    }

    fn info(&self, own: Option<&Shard>) -> String {
        let served: usize = self.served().map(|(shard, _)| shard.slots.len()).sum();
        let fields = [
            ("state", if served == SLOT_COUNT { "ok" } else { "fail" }.to_string()),
            ("slots_assigned", served.to_string()),
            ("slots_ok", served.to_string()),
            ("slots_pfail", "0".into()),
            ("slots_fail", "0".into()),
            ("known_nodes", self.topology.members().count().to_string()),
            ("size", self.served().filter(|(shard, _)| !shard.slots.is_empty()).count().to_string()),
            ("current_epoch", self.topology.epoch.to_string()),
            ("my_epoch", own.map(|shard| shard.term).unwrap_or_default().to_string()),
        ];
        fields.map(|(name, value)| format!("cluster_{name}:{value}\r\n")).concat()
    }
}
