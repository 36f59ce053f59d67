//! The fields of `INFO`. One that has no meaning here is left out, unless tools insist on it.

use std::fmt::Display;

use ringcache_topology::{Member, Report, Role};

use super::REDIS_VERSION;
use crate::{
    clients::{Clients, Port},
    clock::Now,
    commands::cluster::node_id,
    messages::Kind,
    state::{CommandCounts, InfoSections, Node, Statistics, Upkeep, View},
};

/// Where and when `INFO` is asked.
#[derive(Clone, Copy)]
pub struct Viewpoint {
    pub port: Port,
    pub tcp_port: u16,
    pub now: Now,
    pub unix_micros: u64,
}

fn for_people(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, char::from(b"BKMGTPE"[power as usize]))
        }
    }
}

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn field(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.0 += &format!("{name}:{value}\r\n");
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
pub fn shown_primary(port: Port, view: &View) -> Option<&Member> {
    view.own_shard().filter(|_| port == Port::Cluster && view.role() == Role::Replica)?.primary()
}

/// Each with its offset and its lag in milliseconds.
pub fn shown_replicas<'v>(port: Port, view: &'v View, report: &'v Report) -> Vec<(&'v Member, u64, u64)> {
    let shard = view.led_shard().filter(|_| port == Port::Cluster);
    let shown =
        report.replicas.iter().filter_map(|it| Some((shard?.member(it.incarnation)?, it.acknowledged.0, it.lag_ms)));
    shown.collect()
}

/// All that the sections are made from.
struct Reading<'a> {
    node: &'a Node,
    clients: &'a Clients,
    at: Viewpoint,
    view: &'a View,
    report: Report,
    own: Statistics,
    /// Of the whole cache on the plain port, and of this node on the cluster port.
    shown: Statistics,
    silent_nodes: usize,
}

/// No lock of the node may be held.
pub fn info_sections(node: &Node, clients: &Clients, at: Viewpoint) -> InfoSections {
    let (view, report, own) = (&node.snapshot(), node.report(at.now), node.own_statistics(at.now.clock_ms));
    let (shown, silent_nodes) =
        if at.port == Port::Cluster { (own.clone(), 0) } else { node.cache_statistics(view, at.now.clock_ms) };
    let reading = Reading { node, clients, at, view, report, own, shown, silent_nodes };
    let section = |title, write: &dyn Fn(&mut Lines)| {
        let mut lines = Lines::default();
        write(&mut lines);
        (title, lines.0)
    };
    vec![
        section("Server", &|out| reading.server(out)),
        section("Clients", &|out| reading.clients(out)),
        section("Memory", &|out| reading.memory(out)),
        section("Persistence", &|out| reading.persistence(out)),
        section("Stats", &|out| reading.stats(out)),
        section("Replication", &|out| reading.replication(out)),
        section("CPU", &|out| reading.cpu(out)),
        section("Modules", &|_| ()),
        section("Commandstats", &|out| reading.commands(out)),
        section("Errorstats", &|out| reading.errors(out)),
        section("Latencystats", &|out| reading.latencies(out)),
        section("Cluster", &|out| _ = out.field("cluster_enabled", u8::from(at.port == Port::Cluster))),
        section("Ringcache", &|out| reading.ring(out)),
        section("Keyspace", &|out| _ = out.keyspace("", &reading.shown)),
        // This is last because redis-cli takes the first field whose name ends as the one that it looks for.
        section("Node", &|out| reading.own_part(out)),
    ]
}

impl Reading<'_> {
    fn server(&self, out: &mut Lines) {
        let Viewpoint { port, tcp_port, now, unix_micros } = self.at;
        out.field("redis_version", REDIS_VERSION).field("server_name", "ringcache");
        out.field("ringcache_version", env!("CARGO_PKG_VERSION"));
        out.field("redis_mode", if port == Port::Cluster { "cluster" } else { "standalone" });
        out.field("os", std::env::consts::OS).field("arch_bits", usize::BITS);
        out.field("process_id", std::process::id()).field("run_id", node_id(self.node.incarnation));
        out.field("tcp_port", tcp_port).field("server_time_usec", unix_micros);
        out.field("uptime_in_seconds", now.clock_ms / 1000).field("uptime_in_days", now.clock_ms / 86_400_000);
        out.field("hz", 1000 / Upkeep::INTERVAL_MS).field("config_file", "");
        out.field("availability_zone", self.view.zone().unwrap_or_default());
    }

    fn clients(&self, out: &mut Lines) {
        let census = self.clients.census();
        out.field("connected_clients", self.clients.count()).field("maxclients", self.clients.max());
        out.field("client_recent_max_input_buffer", census.max_input_bytes);
        out.field("client_recent_max_output_buffer", census.max_output_bytes);
        out.field("blocked_clients", self.node.sleepers.count()).field("tracking_clients", census.tracking);
        out.field("pubsub_clients", census.subscribed).field("watching_clients", census.watching);
    }

    fn memory(&self, out: &mut Lines) {
        let (node, Statistics { bytes, peak_bytes, resident_bytes, .. }) = (self.node, &self.shown);
        let max_bytes =
            if self.at.port == Port::Cluster { node.store.limits().max_bytes } else { Statistics::max_bytes(node) };
        let ((scripts, script_bytes), ratio) = (node.scripts.size(), |a: u64, b: u64| a as f64 / b.max(1) as f64);
        out.memory("", &self.shown, max_bytes).field("maxmemory_policy", node.policy_name());
        out.bytes("used_memory_peak", *peak_bytes).field("used_memory_dataset", bytes);
        out.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(*bytes, *peak_bytes)));
        out.bytes("total_system_memory", node.statistics.process().machine_bytes);
        out.bytes("used_memory_scripts", script_bytes as u64).field("number_of_cached_scripts", scripts);
        // An empty Redis counts about a megabyte as used, without which the ratio would mean nothing.
        out.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(*resident_bytes, (*bytes).max(1 << 20))));
        out.field("mem_fragmentation_bytes", *resident_bytes as i64 - *bytes as i64).field("mem_allocator", "mimalloc");
        out.field("mem_replication_backlog", node.log.backlog_bytes());
        out.field("mem_clients_normal", node.budget.client_bytes()).field("mem_pubsub", node.messages.bytes());
        out.field("mem_freeing", node.store.garbage_bytes());
    }

    fn persistence(&self, out: &mut Lines) {
        let (is_saving, has_failed) = self.node.statistics.background_save.state();
        let has_failed = has_failed || self.node.statistics.process().has_save_failed;
        out.field("loading", 0)
            .field("rdb_bgsave_in_progress", u8::from(is_saving))
            .field("rdb_last_save_time", self.shown.saved_at);
        out.field("rdb_last_bgsave_status", if has_failed { "err" } else { "ok" });
        out.field("aof_enabled", 0).field("aof_rewrite_in_progress", 0);
    }

    fn stats(&self, out: &mut Lines) {
        let (node, clients, census) = (self.node, self.clients, self.clients.census());
        out.field("total_connections_received", clients.accepted()).field("rejected_connections", clients.refused());
        out.activity("", &self.shown).field("instantaneous_ops_per_sec", self.shown.commands_per_second);
        out.field("total_net_input_bytes", census.received_bytes).field("total_net_output_bytes", census.sent_bytes);
        out.field("total_error_replies", self.shown.errors.values().sum::<u64>());
        out.field("total_keys", self.shown.databases.values().map(|[keys, _]| keys).sum::<u64>());
        out.field("forwarded_commands", node.totals.forwarded.total());
        out.field("ring_silent_nodes", self.silent_nodes);
        out.field("pubsub_channels", node.messages.topic_count(Kind::Channel));
        out.field("pubsub_patterns", node.messages.topic_count(Kind::Pattern));
        out.field("pubsubshard_channels", node.messages.topic_count(Kind::ShardChannel));
        out.field("client_output_buffer_limit_disconnections", clients.dismissed());
        let (full_syncs, partial_syncs) = node.log.syncs();
        out.field("sync_full", full_syncs).field("sync_partial_ok", partial_syncs);
    }

    fn replication(&self, out: &mut Lines) {
        let (Self { node, view, report, .. }, offset) = (self, self.report.position.unwrap_or_default().offset);
        if let Some(primary) = shown_primary(self.at.port, view) {
            out.field("role", "slave").field("master_host", node.announced_host(primary));
            out.field("master_port", primary.endpoint.ports.cluster).field("slave_repl_offset", offset);
            out.field("master_link_status", if node.may_read_as_replica(view, self.at.now) { "up" } else { "down" });
            out.field("master_last_io_seconds_ago", report.primary_silent_ms / 1000);
        } else {
            out.field("role", "master");
        }
        let replicas = shown_replicas(self.at.port, view, report);
        out.field("connected_slaves", replicas.len()).field("master_repl_offset", offset);
        for (index, (member, offset, lag_ms)) in replicas.into_iter().enumerate() {
            let (ip, port, lag) = (node.announced_host(member), member.endpoint.ports.cluster, lag_ms / 1000);
            out.field(&format!("slave{index}"), format!("ip={ip},port={port},state=online,offset={offset},lag={lag}"));
        }
    }

    fn cpu(&self, out: &mut Lines) {
        let process = self.node.statistics.process();
        for (name, time) in [("used_cpu_sys", process.system_time), ("used_cpu_user", process.user_time)] {
            out.field(name, format_args!("{:.6}", time.as_secs_f64())).field(&format!("{name}_children"), "0.000000");
        }
    }

    fn commands(&self, out: &mut Lines) {
        for (name, CommandCounts { calls, nanos, rejected, failed }) in &self.shown.commands {
            let (micros, each) = (nanos / 1000, *nanos as f64 / 1000.0 / (*calls).max(1) as f64);
            let times = format!("calls={calls},usec={micros},usec_per_call={each:.2}");
            out.field(&format!("cmdstat_{name}"), format!("{times},rejected_calls={rejected},failed_calls={failed}"));
        }
    }

    fn errors(&self, out: &mut Lines) {
        for (code, count) in &self.shown.errors {
            out.field(&format!("errorstat_{code}"), format!("count={count}"));
        }
    }

    fn latencies(&self, out: &mut Lines) {
        for (name, waits) in self.node.usage.waits() {
            let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| waits.quantile_micros(share));
            out.field(
                &format!("latency_percentiles_usec_{name}"),
                format!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}"),
            );
        }
    }

    fn ring(&self, out: &mut Lines) {
        let Self { node, view, report, .. } = self;
        out.field("ring_node", &node.name).field("ring_role", report.role).field("ring_epoch", report.epoch);
        out.field("ring_lineage", view.topology.lineage());
        out.field("ring_write_concern", format!("{:?}", view.settings().write_concern));
        let Some(shard) = view.own_shard() else { return };
        out.field("ring_shard", shard.id).field("ring_slots", shard.slots.len());
        for (index, replica) in report.replicas.iter().enumerate() {
            let name = shard.member(replica.incarnation).map_or("", |member| &member.name);
            let (in_sync, bytes, seconds) = (u8::from(replica.in_sync), replica.lag_bytes, replica.lag_ms as f64 / 1e3);
            let lag = format!("name={name},in_sync={in_sync},lag_bytes={bytes},lag_seconds={seconds}");
            out.field(&format!("ring_replica{index}"), lag);
        }
    }

    fn own_part(&self, out: &mut Lines) {
        out.memory("node_", &self.own, self.node.store.limits().max_bytes);
        out.activity("node_", &self.own).keyspace("node_", &self.own);
        out.bytes("node_used_memory_rss_peak", self.node.statistics.process().peak_resident_bytes);
    }
}
