//! The shards of made-up rings.

use std::net::Ipv4Addr;

use ringcache_topology::{Endpoint, Epoch, Incarnation, Member, Ports, Shard, ShardId, SlotSet};

pub const TERM: Epoch = Epoch(1);

/// It has three members, and the first leads. That of shard 0 is `0-1`, with incarnation 1.
pub fn shard(id: u16, slots: SlotSet) -> Shard {
    let member = |ordinal: u16| Member {
        name: format!("{id}-{ordinal}"),
        incarnation: Incarnation((id * 10 + ordinal).into()),
        joined: TERM,
        endpoint: Endpoint { host: Ipv4Addr::LOCALHOST.into(), ports: Ports::DEFAULT },
        zone: None,
        max_memory_bytes: None,
    };
    let (members, primary) = ((1..=3).map(member).collect(), Some(format!("{id}-1")));
    Shard { id: ShardId(id), primary, term: TERM, members, slots, ..Shard::default() }
}
