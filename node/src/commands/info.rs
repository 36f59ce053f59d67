//! `INFO` and `ROLE`. On the plain port every node passes for one standalone master that holds the whole cache. Its real
//! role is in the `ringcache` section, and its own statistics are in the `node` section.

use std::{fmt::Display, sync::atomic::Ordering::Relaxed};

use ringcache_topology::{Member, Report, Role};

use super::{Caller, Outcome, Request};
use crate::{
    clients::Port,
    messages::Kind,
    state::{Statistics, View},
};

/// The protocol level. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.4.0";

fn asks_for(request: Request<'_>, title: &str) -> bool {
    let names = [title, "all", "everything", "default"];
    let asks = |word: &[u8]| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
    request.words() == 1 || request.args_from(1).any(asks)
}

/// Whether this `INFO` shows any of the [`Statistics`], which should then be brought up to date first.
pub fn needs_cache_statistics(request: Request<'_>) -> bool {
    ["Memory", "Stats", "Keyspace"].into_iter().any(|title| asks_for(request, title))
}

fn for_people(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, char::from(b"BKMGTPE"[power as usize]))
        }
    }
}

struct Sections<'r> {
    request: Request<'r>,
    text: String,
    included: bool,
}

impl Sections<'_> {
    fn section(&mut self, title: &str) -> &mut Self {
        self.included = asks_for(self.request, title);
        if self.included {
            self.text += &format!("{}# {title}\r\n", if self.text.is_empty() { "" } else { "\r\n" });
        }
        self
    }

    fn field(&mut self, name: &str, value: impl Display) -> &mut Self {
        if self.included {
            self.text += &format!("{name}:{value}\r\n");
        }
        self
    }

    fn bytes(&mut self, name: &str, bytes: u64) -> &mut Self {
        self.field(name, bytes).field(&format!("{name}_human"), for_people(bytes))
    }

    fn memory(&mut self, prefix: &str, statistics: &Statistics, max_bytes: u64) -> &mut Self {
        self.bytes(&format!("{prefix}used_memory"), statistics.bytes);
        self.bytes(&format!("{prefix}used_memory_rss"), statistics.resident_bytes);
        self.bytes(&format!("{prefix}maxmemory"), max_bytes)
    }

    fn activity(&mut self, prefix: &str, Statistics { activity, .. }: &Statistics) -> &mut Self {
        let counts = [
            ("total_commands_processed", activity.commands),
            ("keyspace_hits", activity.hits),
            ("keyspace_misses", activity.misses),
            ("expired_keys", activity.expirations),
            ("evicted_keys", activity.evictions),
        ];
        counts.into_iter().fold(self, |out, (name, count)| out.field(&format!("{prefix}{name}"), count))
    }

    fn keyspace(&mut self, prefix: &str, statistics: &Statistics) -> &mut Self {
        statistics.databases.iter().fold(self, |out, (database, [keys, expiring])| {
            out.field(&format!("{prefix}db{database}"), format!("keys={keys},expires={expiring},avg_ttl=0"))
        })
    }
}

/// The primary that this node should say it replicates, if any.
fn shown_primary<'v>(caller: &Caller, view: &'v View) -> Option<&'v Member> {
    view.own_shard().filter(|_| caller.client.entry.port == Port::Cluster && view.role() == Role::Replica)?.primary()
}

fn shown_replicas<'v>(caller: &Caller, view: &'v View, report: &'v Report) -> Vec<(&'v Member, u64, u64)> {
    let shard = view.led_shard().filter(|_| caller.client.entry.port == Port::Cluster);
    let shown =
        report.replicas.iter().filter_map(|it| Some((shard?.member(it.incarnation)?, it.acknowledged.0, it.lag_ms)));
    shown.collect()
}

pub fn info(caller: &mut Caller, request: Request) -> Outcome {
    let (clients, node, now) = (caller.clients, caller.node, caller.now);
    let (view, report, own) = (node.snapshot(), node.report(now), node.own_statistics(now.clock_ms));
    let (clustered, own_max_bytes) = (caller.client.entry.port == Port::Cluster, node.store.limits().max_bytes);
    let (shown, silent_nodes) = if clustered { (own.clone(), 0) } else { node.cache_statistics(&view, now.clock_ms) };
    let offset = report.position.unwrap_or_default().offset;
    let (full_syncs, partial_syncs) = node.log.syncs();
    let mut out = Sections { request, text: String::new(), included: false };

    out.section("Server").field("redis_version", REDIS_VERSION).field("server_name", "ringcache");
    out.field("ringcache_version", env!("CARGO_PKG_VERSION"));
    out.field("redis_mode", if clustered { "cluster" } else { "standalone" }).field("arch_bits", usize::BITS);
    out.field("process_id", std::process::id()).field("run_id", super::cluster::node_id(node.incarnation));
    out.field("tcp_port", caller.client.entry.local.port()).field("uptime_in_seconds", now.clock_ms / 1000);
    out.field("uptime_in_days", now.clock_ms / 86_400_000).field("server_time_usec", caller.unix_micros);
    out.field("os", std::env::consts::OS);
    out.section("Clients").field("connected_clients", clients.count()).field("maxclients", clients.max());
    // No command blocks in Redis's sense.
    out.field("blocked_clients", 0);
    out.section("Memory").memory("", &shown, if clustered { own_max_bytes } else { Statistics::max_bytes(node) });
    out.field("maxmemory_policy", node.policy_name()).field("mem_clients_normal", node.budget.client_bytes());
    out.field("mem_pubsub", node.messages.bytes());
    out.section("Persistence").field("loading", 0).field("aof_enabled", 0);
    out.field("rdb_bgsave_in_progress", 0).field("aof_rewrite_in_progress", 0);
    out.section("Stats").field("total_connections_received", clients.accepted());
    out.field("rejected_connections", clients.refused()).activity("", &shown);
    out.field("forwarded_commands", node.totals.forwarded.load(Relaxed)).field("ring_silent_nodes", silent_nodes);
    out.field("pubsub_channels", node.messages.topic_count(Kind::Channel));
    out.field("pubsub_patterns", node.messages.topic_count(Kind::Pattern));
    out.field("pubsubshard_channels", node.messages.topic_count(Kind::ShardChannel));
    out.field("client_output_buffer_limit_disconnections", clients.dismissed());
    out.field("sync_full", full_syncs).field("sync_partial_ok", partial_syncs);

    out.section("Replication");
    if let Some(primary) = shown_primary(caller, &view) {
        out.field("role", "slave").field("master_host", node.announced_host(primary));
        out.field("master_port", primary.endpoint.ports.cluster).field("slave_repl_offset", offset);
        out.field("master_link_status", if node.may_read_as_replica(&view, now) { "up" } else { "down" });
        out.field("master_last_io_seconds_ago", report.primary_silent_ms / 1000);
    } else {
        out.field("role", "master");
    }
    let replicas = shown_replicas(caller, &view, &report);
    out.field("connected_slaves", replicas.len()).field("master_repl_offset", offset);
    for (index, (member, offset, lag_ms)) in replicas.into_iter().enumerate() {
        let (ip, port, lag) = (node.announced_host(member), member.endpoint.ports.cluster, lag_ms / 1000);
        out.field(&format!("slave{index}"), format!("ip={ip},port={port},state=online,offset={offset},lag={lag}"));
    }
    out.section("Cluster").field("cluster_enabled", u8::from(clustered));

    out.section("Ringcache").field("ring_node", &node.name).field("ring_role", report.role);
    out.field("ring_epoch", report.epoch).field("ring_write_concern", format!("{:?}", view.settings().write_concern));
    if let Some(shard) = view.own_shard() {
        out.field("ring_shard", shard.id).field("ring_slots", shard.slots.len());
        for (index, replica) in report.replicas.iter().enumerate() {
            let name = shard.member(replica.incarnation).map_or("", |member| &member.name);
            let (in_sync, bytes, seconds) = (u8::from(replica.in_sync), replica.lag_bytes, replica.lag_ms as f64 / 1e3);
            let lag = format!("name={name},in_sync={in_sync},lag_bytes={bytes},lag_seconds={seconds}");
            out.field(&format!("ring_replica{index}"), lag);
        }
    }
    out.section("Keyspace").keyspace("", &shown);
    // This is last because redis-cli takes the first field whose name ends as the one that it looks for.
    out.section("Node").memory("node_", &own, own_max_bytes).activity("node_", &own).keyspace("node_", &own);
    out.bytes("node_used_memory_rss_peak", node.statistics.peak_resident_bytes());
    caller.reply.text(&out.text);
    Ok(())
}

pub fn role(caller: &mut Caller, _: Request) -> Outcome {
    let (node, now) = (caller.node, caller.now);
    let (view, report) = (node.snapshot(), node.report(now));
    let offset = report.position.unwrap_or_default().offset.0;
    if let Some(primary @ Member { endpoint, .. }) = shown_primary(caller, &view) {
        let state = if node.may_read_as_replica(&view, now) { "connected" } else { "sync" };
        let reply = caller.reply.array(5).bulk("slave").bulk(node.announced_host(primary));
        reply.integer(endpoint.ports.cluster).bulk(state).integer(offset);
        return Ok(());
    }
    let replicas = shown_replicas(caller, &view, &report);
    caller.reply.array(3).bulk("master").integer(offset).array(replicas.len());
    for (member, offset, _) in replicas {
        caller.reply.bulks(&[
            node.announced_host(member),
            member.endpoint.ports.cluster.to_string(),
            offset.to_string(),
        ]);
    }
    Ok(())
}
