//! One node's state, and the rules for when it may serve. No socket and no clock: a simulation can drive it.
//!
//! The [`View`] is behind a read-write lock, and all work on the store happens under its read side. So when a new
//! topology has been installed, nothing is still running under the old one.
//!
//! Locks are taken in this order: view, a part of work across shards, store stripes, the table of key locks, log.
//! The lines of blocked clients come after the stripes, and before the sleepers.
//! The view is never taken twice.

mod adoption;
mod background_save;
mod compressor;
pub(crate) mod copies;
mod fill_leases;
mod findings;
mod holds;
mod item_counts;
mod journal;
mod large_scripts;
mod lease;
mod led_work;
mod lines;
mod locks;
mod memory;
mod open_calls;
pub(crate) mod parts;
mod readiness;
mod replica_reads;
mod report;
mod restore;
mod script_info;
pub(crate) mod script_threads;
mod scripts;
mod sealed_moves;
mod signals;
mod sleepers;
mod statistics;
mod suspects;
mod upkeep;
mod usage;
mod uses;
mod write_counts;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
};

pub use adoption::ForeignTopology;
pub use compressor::Compressor;
pub use copies::MAX_COPY_BYTES;
pub(crate) use fill_leases::FillLeases;
pub use holds::{Denial, HoldId, Holds};
pub use item_counts::{ItemCount, ItemCounts};
pub use journal::Journal;
pub use large_scripts::LargeTurn;
pub use lines::{Awaited, Crowded, Lines};
pub use locks::{Blocked, Locks, Turn};
pub use memory::{Governor, Reading};
pub(crate) use open_calls::OpenCall;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
pub use replica_reads::{Floor, Unfit};
pub use report::Totals;
pub use restore::Copy;
use ringcache_store::{Authority, Limits, Policy, Session, Store};
use ringcache_topology::{Incarnation, Member, Offset, Role, Slot, Topology, control::Probe, sizing};
pub use script_info::{InfoSections, ScriptInfo};
pub use scripts::Scripts;
pub use signals::Signals;
pub use sleepers::{Bell, Sleepers, Ticket, Unblocked};
pub use statistics::{Activity, Process, Statistics, StatisticsBoard};
pub use upkeep::Upkeep;
pub use usage::{CommandCounts, Histogram, Row, Usage};
pub(crate) use write_counts::WriteCounts;

pub use crate::view::{Route, View};
use crate::{
    budget::Budget,
    chance::Chance,
    clients::slowlog::Slowlog,
    clock::Now,
    hot_keys::HotKeys,
    insights::Insights,
    log::SharedLog,
    messages::Broker,
    per_worker::PerWorker,
    spanning_keys::SpanningKeys,
    tracking::{Source, Tracker},
    users::Users,
};

/// One member of a cluster, or a whole cache by itself: its keys, its log and its role.
pub struct Node {
    pub name: String,
    pub incarnation: Incarnation,
    /// Whether an operator gives this node its topology. Otherwise it is a whole cache by itself.
    pub clustered: bool,
    pub chance: Chance,
    pub store: Store,
    pub log: SharedLog,
    pub signals: Signals,
    pub budget: Budget,
    pub(crate) open_calls: open_calls::OpenCalls,
    /// What cluster clients are told in place of an address, after the node's name and a dot.
    pub announced_domain: Option<String>,
    pub tracker: Arc<Tracker>,
    pub messages: Arc<Broker>,
    pub statistics: StatisticsBoard,
    pub(crate) fill_leases: fill_leases::FillLeases,
    pub locks: Locks,
    pub lines: Lines,
    pub sleepers: Sleepers,
    pub(crate) parts: parts::Parts,
    pub spanning_keys: SpanningKeys,
    pub holds: Holds,
    pub(crate) led_work: led_work::LedWork,
    pub scripts: Scripts,
    /// Empty stores for work across shards, one for each thread at most.
    pub(crate) scratch_stores: Mutex<Vec<Store>>,
    pub hot_keys: HotKeys,
    pub users: Users,
    pub insights: Insights,
    pub totals: Totals,
    pub usage: Usage,
    pub item_counts: ItemCounts,
    pub(crate) suspects: suspects::Suspects,
    pub copies: copies::Copies,
    pub(crate) uses: uses::Uses,
    pub(crate) write_counts: WriteCounts,
    pub slowlog: Mutex<Slowlog>,
    /// Each worker reads its own, and a change locks them all.
    view: PerWorker<RwLock<Arc<View>>>,
    member_count: AtomicUsize,
    lease: lease::Lease,
    seal_times: Mutex<sealed_moves::SealTimes>,
    memory_ceiling_bytes: AtomicU64,
    /// The data that the settings allow, and the data that the process has memory for.
    wanted_bytes: AtomicU64,
    own_ceiling_bytes: AtomicU64,
    reading: Mutex<Option<Reading>>,
    /// When the operator last asked for a report.
    probed_ms: AtomicU64,
    leaving: AtomicBool,
    restoring: AtomicBool,
    halted: AtomicBool,
}

impl Node {
    /// Like [`Node::with_chance`], for a caller that has no run to replay.
    pub fn new(name: String, incarnation: Incarnation, first: Topology) -> Self {
        Self::with_chance(name, incarnation, first, Chance::unpredictable())
    }

    /// `first` says which cluster the node belongs to and how much memory it has. A clustered node's has no shards.
    /// `chance` seeds the store's hash, and makes every random choice of the node.
    pub fn with_chance(name: String, incarnation: Incarnation, first: Topology, chance: Chance) -> Self {
        let max_bytes = first.settings.max_memory_bytes;
        let limits = Limits { max_bytes, max_entries: first.settings.max_entries };
        let store = Store::with_seed(limits, |key| Slot::of(key).number(), chance.draw());
        adoption::configure(&store, &first.settings);
        let view = Arc::new(View::new(Arc::new(first), incarnation));
        let messages = Arc::new(Broker::new(incarnation, sizing::message_bytes(max_bytes) as usize, chance.clone()));
        messages.adopt(&view);
        let users = Users::default();
        if !view.topology.shards.is_empty() {
            users.adopt(&view.settings().users, 0);
        }
        Self {
            name,
            incarnation,
            clustered: view.topology.shards.is_empty(),
            store,
            log: SharedLog::default(),
            signals: Signals::default(),
            budget: Budget::new(max_bytes),
            open_calls: open_calls::OpenCalls::default(),
            announced_domain: None,
            tracker: Arc::new(Tracker::new(chance.clone())),
            messages,
            statistics: StatisticsBoard::default(),
            fill_leases: Default::default(),
            locks: Locks::default(),
            lines: Lines::default(),
            sleepers: Sleepers::new(incarnation),
            parts: parts::Parts::default(),
            spanning_keys: SpanningKeys::default(),
            holds: Holds::default(),
            led_work: led_work::LedWork::default(),
            scripts: Scripts::default(),
            scratch_stores: Mutex::default(),
            hot_keys: HotKeys::new(chance.draw()),
            users,
            insights: Insights::default(),
            chance,
            totals: Totals::default(),
            usage: Usage::default(),
            item_counts: ItemCounts::default(),
            suspects: Default::default(),
            copies: Default::default(),
            uses: Default::default(),
            write_counts: WriteCounts::default(),
            slowlog: Mutex::default(),
            view: PerWorker::new(|| RwLock::new(view.clone())),
            member_count: AtomicUsize::new(1),
            lease: lease::Lease::default(),
            seal_times: Mutex::default(),
            memory_ceiling_bytes: AtomicU64::new(max_bytes),
            wanted_bytes: AtomicU64::new(max_bytes),
            own_ceiling_bytes: AtomicU64::new(u64::MAX),
            reading: Mutex::default(),
            probed_ms: AtomicU64::new(0),
            leaving: AtomicBool::new(false),
            restoring: AtomicBool::new(false),
            halted: AtomicBool::new(false),
        }
    }

    /// Keeps the topology from changing until it is dropped.
    #[inline]
    pub fn view(&self) -> RwLockReadGuard<'_, Arc<View>> {
        self.view.own().read()
    }

    /// The current view, which may be out of date by the time it is read.
    pub fn snapshot(&self) -> Arc<View> {
        self.view.own().read().clone()
    }

    /// The most data that the node's container was sized for.
    pub fn memory_ceiling_bytes(&self) -> u64 {
        self.memory_ceiling_bytes.load(Relaxed)
    }

    /// How many nodes the cache has. It does not take the view, so one who holds that may ask.
    pub fn member_count(&self) -> usize {
        self.member_count.load(Relaxed)
    }

    /// The eviction policy in force, named as Redis would.
    pub fn policy_name(&self) -> &'static str {
        if self.store.evicts_nothing() {
            return "noeviction";
        }
        let (any, expiring) = match self.store.policy() {
            Policy::Lru => ("allkeys-lru", "volatile-lru"),
            Policy::Lfu => ("allkeys-lfu", "volatile-lfu"),
            Policy::Arc => ("allkeys-arc", "volatile-arc"),
            Policy::S3Fifo => ("allkeys-s3fifo", "volatile-s3fifo"),
            Policy::Adaptive => ("allkeys-adaptive", "volatile-adaptive"),
        };
        if self.store.evicts_only_expiring() { expiring } else { any }
    }

    /// A session for the primary's own changes. Hold the view, and signal that the log grew afterwards.
    #[inline]
    pub fn session(&self, now: Now) -> Session<'_, Journal<'_>> {
        self.store.session(now.unix_ms, Authority::Own, Journal::new(self, Source::Own))
    }

    /// A session for a replica's reads, and for the changes that its primary sends.
    #[inline]
    pub fn replica_session(&self, now: Now) -> Session<'_, Journal<'_>> {
        self.store.session(now.unix_ms, Authority::Borrowed, Journal::new(self, Source::Replicated))
    }

    /// How cluster clients are to reach a member.
    pub fn announced_host(&self, member: &Member) -> String {
        let named = |domain| format!("{}.{domain}", member.name);
        self.announced_domain.as_ref().map_or_else(|| member.endpoint.host.to_string(), named)
    }

    /// Publishes the messages whose writes have met the write concern. Returns whether any still waits.
    pub fn release_messages(&self, view: &View) -> bool {
        self.messages.release(self.signals.committed_in(view).unwrap_or(Offset(u64::MAX)))
    }

    /// Ends once the node's topology lists this member.
    pub async fn listed(&self, member: Incarnation) {
        let mut changes = self.signals.on_change();
        while !self.view().topology.members().any(|it| it.incarnation == member) {
            changes.changed().await;
        }
    }

    pub fn handle_probe(&self, probe: Probe, now: Now) {
        self.probed_ms.store(now.clock_ms, Relaxed);
        let renewal = probe.renewal.filter(|renewal| renewal.incarnation == self.incarnation);
        if renewal.is_some_and(|renewal| self.renew(&self.view(), renewal.clock_ms, now)) {
            self.signals.changed();
        }
    }

    /// Extends the lease from `since_ms` on this node's clock. Returns whether that revived it.
    pub fn renew(&self, view: &View, since_ms: u64, now: Now) -> bool {
        let held = self.holds_lease(view, now.clock_ms);
        self.lease.renew(since_ms, now.clock_ms);
        !held && self.holds_lease(view, now.clock_ms)
    }

    /// Whether this node is a primary that can serve, and that no other node can have replaced.
    #[inline]
    pub fn holds_lease(&self, view: &View, clock_ms: u64) -> bool {
        let able = !self.restoring.load(Relaxed) && !self.halted.load(Relaxed);
        view.led_shard().filter(|_| able).is_some_and(|shard| {
            shard.transition.is_none() && (shard.members.len() == 1 || self.lease.holds(view.settings(), clock_ms))
        })
    }

    /// Whether a replica's copy is whole and recent, and holds the slots that its view says it does.
    pub fn may_read_as_replica(&self, view: &View, now: Now) -> bool {
        let log = self.log.lock();
        let recent = now.clock_ms.saturating_sub(log.upstream.heard_ms) < view.settings().failover_timeout_ms;
        let in_step =
            view.own_shard().is_some_and(|shard| (shard.term..=view.topology.epoch).contains(&log.upstream.epoch));
        view.role() == Role::Replica && log.position().is_some() && recent && in_step
    }

    /// Asks the operator to move the node's duties elsewhere.
    pub fn begin_leaving(&self) {
        self.leaving.store(true, Relaxed);
        self.signals.changed();
    }
}
