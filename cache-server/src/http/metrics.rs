//! `/metrics`. The statistics are gathered from where they are kept when they are scraped.

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::MetricType,
    registry::Registry,
};
use ringcache_node::state::ItemCount;
use ringcache_store::Kind;
use ringcache_topology::{LATENCY_BUCKETS_MICROS, Role};

use super::Shared;
use crate::{client::Frontend, report::Reporter};

pub async fn scrape(State(frontend): Shared) -> impl IntoResponse {
    let (mut registry, mut body) = (Registry::default(), String::new());
    registry.register_collector(Box::new(NodeMetrics(frontend)));
    text::encode(&mut body, &registry).expect("writing to a string cannot fail");
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body)
}

struct NodeMetrics(Arc<Frontend>);

impl fmt::Debug for NodeMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("NodeMetrics")
    }
}

impl Collector for NodeMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Frontend { clients, admission, members, .. } = &*self.0;
        let Reporter { node, clock, snapshots } = &members.own;
        let (report, view) = (node.report(clock.now()), node.snapshot());
        for (name, help, value) in [
            ("cache_hits", "Reads that found their key", report.counters.hits),
            ("cache_misses", "Reads that did not find their key", report.counters.misses),
            (
                "cache_capacity_misses",
                "Misses that twice the memory would have served",
                node.store.stats().capacity_misses,
            ),
            ("cache_sets", "Values stored, also by replication", report.counters.sets),
            ("cache_deletes", "Keys deleted, also by replication", report.counters.deletes),
            ("cache_evictions", "Keys removed to make room", report.counters.evictions),
            ("cache_expirations", "Keys removed at their deadline", report.counters.expirations),
            ("cache_commands", "Commands from this node's own clients", node.totals.commands.total()),
            ("cache_forwarded_requests", "Commands passed on to another node", node.totals.forwarded.total()),
            (
                "cache_cross_shard_operations",
                "Scripts, commands and transactions that this primary has led across shards",
                node.totals.cross_shard.load(Relaxed),
            ),
            (
                "cache_replica_reads",
                "Reads that this replica has answered in its primary's place",
                node.totals.replica_reads.total(),
            ),
            (
                "cache_unserved_reads",
                "Reads on the memcached port that were given as misses because their shard did not answer in time",
                node.item_counts.total(ItemCount::UnservedReads),
            ),
            (
                "cache_copy_reads",
                "Reads that this node has answered from its copy of a hot key",
                node.totals.copy_reads.total(),
            ),
            ("cache_refused_connections", "Clients turned away at the limit", clients.refused()),
            ("cache_rate_limited_requests", "Requests refused by the rate limit", admission.rate_limited.load(Relaxed)),
            ("cache_memory_waits", "Times that a client has waited its turn for memory", node.budget.waits()),
            ("cache_slow_subscribers", "Subscribers closed for not reading their messages", clients.dismissed()),
            (
                "cache_denied_requests",
                "Requests and logins that were refused for want of a right or a password",
                node.users.denials.total(),
            ),
            ("cache_failed_logins", "Wrong passwords", admission.failed_logins.load(Relaxed)),
            (
                "cache_migrated_slots",
                "Slots that this primary has handed to other shards",
                node.totals.migrated_slots.load(Relaxed),
            ),
        ] {
            encoder
                .encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        let lag_bytes = report.replicas.iter().map(|replica| replica.lag_bytes).max().unwrap_or(0);
        let lag_ms = report.replicas.iter().map(|replica| replica.lag_ms).max().unwrap_or(0);
        let in_sync = report.replicas.iter().filter(|replica| replica.in_sync).count();
        let leaving = view.topology.moves.iter().filter(|batch| view.led_shard().is_some_and(|it| it.id == batch.from));
        let migrating: usize = leaving.map(|batch| batch.slots.len()).sum();
        for (name, help, value) in [
            ("cache_entries", "Keys held", report.entries as f64),
            ("cache_size_bytes", "Cached data and its overhead", report.bytes as f64),
            (
                "cache_compression_ratio",
                "How many times cache_size_bytes the data would take without compression",
                1.0 + report.saved_bytes as f64 / report.bytes.max(1) as f64,
            ),
            (
                "cache_idle_bytes",
                "The part of a primary's data that has not been used for an hour",
                node.idle_bytes() as f64,
            ),
            ("cache_max_bytes", "The limit on cache_size_bytes", node.store.limits().max_bytes as f64),
            ("cache_resident_bytes", "Memory that the process is charged for", report.memory.resident_bytes as f64),
            ("cache_memory_limit_bytes", "The limit on cache_resident_bytes, or 0", report.memory.limit_bytes as f64),
            (
                "cache_withheld_bytes",
                "How far the data is kept below maxMemory to stay inside that limit",
                report.memory.withheld_bytes as f64,
            ),
            (
                "cache_in_transit_bytes",
                "Requests, replies and frames that the node holds",
                (node.budget.client_bytes() + node.budget.peer_bytes()) as f64,
            ),
            (
                "cache_waiting_clients",
                "Clients that are waiting their turn for memory",
                node.budget.waiting_clients() as f64,
            ),
            ("cache_freeing_bytes", "Removed collections that wait to be freed", node.store.garbage_bytes() as f64),
            ("cache_pubsub_bytes", "Subscriptions and unread messages", node.messages.bytes() as f64),
            ("cache_blocked_clients", "Clients that wait in a blocking command", node.sleepers.count() as f64),
            ("cache_connections", "Clients on the RESP and memcached ports", clients.count() as f64),
            ("cache_copied_keys", "Hot keys of other shards that this node has a copy of", node.copies.count() as f64),
            ("cache_primary", "1 on a primary", f64::from(report.role == Role::Primary)),
            ("cache_epoch", "The version of the topology", report.epoch.0 as f64),
            ("cache_replicas_in_sync", "Replicas of this primary that are in sync", in_sync as f64),
            ("cache_replicas_wanted", "Replicas that a shard should have", view.settings().replicas_per_shard.into()),
            (
                "cache_slots",
                "Slots that this node's shard owns",
                view.own_shard().map_or(0, |it| it.slots.len()) as f64,
            ),
            ("cache_migrating_slots", "Slots that are leaving this primary now", migrating as f64),
            ("cache_replication_lag_bytes", "How far this primary's slowest replica is behind", lag_bytes as f64),
            ("cache_replication_lag_seconds", "How long this primary's slowest replica is behind", lag_ms as f64 / 1e3),
        ] {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        let help = "Bytes on the connections that this node has opened to others, by whether those are in its zone";
        let mut metric = encoder.encode_descriptor("cache_peer_bytes", help, None, MetricType::Counter)?;
        let totals = &node.totals;
        for (zone, bytes) in
            [("same", &totals.zone_bytes), ("other", &totals.cross_zone_bytes), ("unknown", &totals.unzoned_bytes)]
        {
            metric.encode_family(&[("zone", zone)])?.encode_counter::<NoLabelSet, _, u64>(&bytes.total(), None)?;
        }

        let counts = node.store.key_counts();
        let mut metric =
            encoder.encode_descriptor("cache_entries_by_type", "Keys held, by type", None, MetricType::Gauge)?;
        for kind in Kind::ALL {
            metric.encode_family(&[("type", kind.name())])?.encode_gauge(&(counts.kinds[kind as usize] as i64))?;
        }
        let (name, help) = ("cache_entries_by_database", "Keys held, for database 0 and for each other that has any");
        let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        for (database, keys) in (0u16..).zip(counts.keys).filter(|&(database, keys)| database == 0 || keys > 0) {
            metric.encode_family(&[("database", database)])?.encode_gauge(&(keys as i64))?;
        }
        if let Some(snapshots) = snapshots {
            let (name, help) = ("cache_snapshot_timestamp_seconds", "The time that the snapshot on disk is of, or 0");
            let seconds = snapshots.latest_unix_ms().unwrap_or(0) as f64 / 1e3;
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&seconds)?;
            let (name, help) = ("cache_snapshot_failures", "Snapshots that could not be saved or read");
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            metric.encode_counter::<NoLabelSet, _, u64>(&snapshots.failures.load(Relaxed), None)?;
        }
        if let Some(shard) = view.own_shard() {
            let mut metric =
                encoder.encode_descriptor("cache_shard_info", "This node's shard", None, MetricType::Gauge)?;
            metric.encode_family(&[("shard", shard.id.0)])?.encode_gauge(&1i64)?;
        }
        let help = "From a request's arrival until its reply is ready, on the node that the client is connected to";
        let mut metric =
            encoder.encode_descriptor("cache_operation_duration_seconds", help, None, MetricType::Histogram)?;
        for (operation, histogram) in node.usage.waits() {
            let bounds = LATENCY_BUCKETS_MICROS.iter().map(|&micros| micros as f64 / 1e6).chain([f64::INFINITY]);
            let buckets: Vec<_> = bounds.zip(histogram.counts).collect();
            let (seconds, count) = (histogram.nanos as f64 / 1e9, histogram.counts.iter().sum());
            metric
                .encode_family(&[("operation", operation)])?
                .encode_histogram::<NoLabelSet>(seconds, count, &buckets, None)?;
        }
        Ok(())
    }
}
