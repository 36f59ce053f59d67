//! `stats`, under memcached's names. Like `INFO`, it tells of the whole cache's items, and of this node's process and
//! connections. A figure that has no meaning here is left out, unless memcached_exporter insists on it.

use crate::{
    clients::Clients,
    commands::Viewpoint,
    limits::MAX_VALUE_BYTES,
    memcached::{StatsGroup, VERSION},
    state::{ItemCount, Node, Statistics},
};

type Stats = Vec<(&'static str, String)>;

/// What only the process around the node can tell of the port.
#[derive(Clone, Copy)]
pub struct MemcachedPort {
    pub needs_login: bool,
    pub threads: usize,
}

/// No lock of the node may be held.
pub fn memcached_stats(group: StatsGroup, node: &Node, clients: &Clients, at: Viewpoint, port: MemcachedPort) -> Stats {
    match group {
        StatsGroup::General => general(node, clients, at, port),
        StatsGroup::Settings => settings(node, clients, at, port),
        StatsGroup::Slabs => slabs(node, at),
        StatsGroup::Empty => Vec::new(),
    }
}

fn numbers(all: impl IntoIterator<Item = (&'static str, u64)>) -> impl Iterator<Item = (&'static str, String)> {
    all.into_iter().map(|(name, number)| (name, number.to_string()))
}

fn general(node: &Node, clients: &Clients, at: Viewpoint, port: MemcachedPort) -> Stats {
    let (cache, _) = node.cache_statistics(&node.snapshot(), at.now.clock_ms);
    let (process, census) = (node.statistics.process(), clients.census());
    let count = |count: ItemCount| cache.items.get(count.name()).copied().unwrap_or(0);
    let (hits, misses) = (count(ItemCount::GetHits), count(ItemCount::GetMisses) + count(ItemCount::UnservedReads));
    let mut stats = vec![
        ("version", VERSION.into()),
        ("ringcache_version", env!("CARGO_PKG_VERSION").into()),
        ("rusage_user", format!("{:.6}", process.user_time.as_secs_f64())),
        ("rusage_system", format!("{:.6}", process.system_time.as_secs_f64())),
    ];
    stats.extend(numbers([
        ("pid", std::process::id().into()),
        ("uptime", at.now.clock_ms / 1000),
        ("time", at.now.unix_ms / 1000),
        ("pointer_size", usize::BITS.into()),
        ("threads", port.threads as u64),
        ("accepting_conns", u64::from(clients.count() < clients.max())),
        ("max_connections", clients.max() as u64),
        ("curr_connections", clients.count() as u64),
        ("total_connections", clients.accepted()),
        ("rejected_connections", clients.refused()),
        ("bytes_read", census.received_bytes),
        ("bytes_written", census.sent_bytes),
        ("limit_maxbytes", Statistics::max_bytes(node)),
        ("bytes", cache.bytes),
        ("curr_items", cache.databases.get(&0).map_or(0, |[keys, _]| *keys)),
        ("evictions", cache.activity.evictions),
        ("reclaimed", cache.activity.expirations),
        ("cmd_get", hits + misses),
        ("get_misses", misses),
        ("cmd_touch", count(ItemCount::TouchHits) + count(ItemCount::TouchMisses)),
    ]));
    stats.extend(numbers(
        ItemCount::ALL.into_iter().filter(|&it| it != ItemCount::GetMisses).map(|it| (it.name(), count(it))),
    ));
    stats
}

fn settings(node: &Node, clients: &Clients, at: Viewpoint, port: MemcachedPort) -> Stats {
    let max_item_bytes = (MAX_VALUE_BYTES as u64).min(node.store.limits().max_bytes);
    let login = if port.needs_login { "yes" } else { "no" };
    let words = [
        ("evictions", if node.store.evicts_nothing() { "off" } else { "on" }),
        ("cas_enabled", "yes"),
        ("flush_enabled", "yes"),
        ("binding_protocol", "auto-negotiate"),
        ("auth_enabled_sasl", login),
        ("auth_enabled_ascii", login),
        ("lru_crawler", "no"),
    ];
    let figures = [
        ("maxbytes", Statistics::max_bytes(node)),
        ("maxconns", clients.max() as u64),
        ("tcpport", at.tcp_port.into()),
        ("udpport", 0),
        ("verbosity", 0),
        ("num_threads", port.threads as u64),
        ("item_size_max", max_item_bytes),
    ];
    numbers(figures).chain(words.map(|(name, word)| (name, word.into()))).collect()
}

fn slabs(node: &Node, at: Viewpoint) -> Stats {
    let (cache, _) = node.cache_statistics(&node.snapshot(), at.now.clock_ms);
    numbers([("active_slabs", 0), ("total_malloced", cache.bytes)]).collect()
}
