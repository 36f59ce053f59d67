//! `GET /cluster/overview`: the whole cache in one answer, for the dashboard and `cache-operator status`.

use std::{collections::BTreeMap, io};

use axum::{Json, extract::State};
use ringcache_topology::{
    Counters, Epoch, Incarnation, LATENCY_BUCKETS_MICROS, Member, Move, ReplicaReport, Report, Role, SLOT_COUNT,
    Settings, Shard, ShardId, Slot, SlotSet, Topology, TransitionKind,
};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Shared,
    events::{self, Event},
    input::{Nothing, Parameters},
    shapes,
};

/// The ring's 2^32 positions, shared evenly by the slots.
const POSITIONS_PER_SLOT: u32 = ((1u64 << 32) / SLOT_COUNT as u64) as u32;

/// The ring, the moves, and each member's health and figures.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    version: &'static str,
    node: String,
    #[schema(value_type = u64)]
    epoch: Epoch,
    #[schema(value_type = Object)]
    settings: Settings,
    latency_buckets_micros: Vec<u64>,
    shards: Vec<ShardView>,
    #[schema(value_type = Vec<shapes::Move>)]
    moves: Vec<Move>,
    /// Newest first
    events: Vec<Event>,
}

#[derive(Serialize, ToSchema)]
struct ShardView {
    #[schema(value_type = u32)]
    id: ShardId,
    #[schema(value_type = shapes::Slots)]
    slots: SlotSet,
    /// The slots that the ring gives it and another shard still owns.
    #[schema(value_type = shapes::Slots)]
    incoming: SlotSet,
    #[schema(value_type = Option<String>)]
    transition: Option<TransitionKind>,
    members: Vec<MemberView>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct MemberView {
    name: String,
    #[schema(value_type = shapes::Role)]
    role: Role,
    health: Health,
    #[serde(skip_serializing_if = "Option::is_none")]
    zone: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lag_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lag_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    figures: Option<Figures>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Health {
    Healthy,
    /// A replica that has no whole copy yet.
    Syncing,
    /// A replica that is further behind than the failover timeout.
    Lagging,
    /// A replica that its primary does not vouch for.
    Detached,
    Stopping,
    /// Another process answers at the member's address.
    Restarted,
    Unreachable,
}

/// Two readings with the same incarnation give rates, by the node's own clock.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Figures {
    #[schema(value_type = String)]
    incarnation: Incarnation,
    clock_ms: u64,
    entries: u64,
    bytes: u64,
    saved_bytes: u64,
    #[schema(value_type = Object)]
    counters: Counters,
    latency: Vec<u64>,
}

/// The ring, the moves, and each member's health and figures
#[utoipa::path(get, path = "/cluster/overview", operation_id = "overview",
    responses((status = 200, description = "A member that cannot be reached has `error` and no `figures`",
        body = Overview)))]
pub async fn get(State(frontend): Shared, _: Parameters<Nothing>) -> Json<Overview> {
    let topology = frontend.router.node.snapshot().topology.clone();
    let answers = frontend.members.reports(&topology).await;
    let reports = answers.into_iter().map(|answer| (answer.name, answer.outcome)).collect();
    let events = events::of(&topology, frontend.router.host.now().unix_ms);
    Json(Overview { events, ..overview(&frontend.router.node.name, &topology, &reports) })
}

type Reports = BTreeMap<String, io::Result<Report>>;

fn overview(node: &str, topology: &Topology, reports: &Reports) -> Overview {
    let mut due = due_slots(topology);
    let shards = topology.shards.iter().map(|shard| ShardView {
        id: shard.id,
        slots: shard.slots.clone(),
        incoming: due.remove(&shard.id).unwrap_or_default().difference(&shard.slots),
        transition: shard.transition.as_ref().map(|transition| transition.kind),
        members: shard.members.iter().map(|member| describe(shard, member, reports)).collect(),
    });
    Overview {
        version: env!("CARGO_PKG_VERSION"),
        node: node.into(),
        epoch: topology.epoch,
        settings: topology.settings.without_users(),
        latency_buckets_micros: LATENCY_BUCKETS_MICROS.into(),
        shards: shards.collect(),
        moves: topology.moves.clone(),
        events: Vec::new(),
    }
}

/// Where the recorded tokens put each slot, which is far cheaper than making the ring again.
fn due_slots(topology: &Topology) -> BTreeMap<ShardId, SlotSet> {
    let tokens = topology.shards.iter().flat_map(|shard| shard.tokens.iter().map(|&token| (token, shard.id)));
    let (tokens, mut due) = (tokens.collect::<BTreeMap<_, _>>(), BTreeMap::<_, SlotSet>::new());
    for slot in Slot::all() {
        let next = tokens.range(u32::from(slot.number()) * POSITIONS_PER_SLOT..).next();
        if let Some((_, &shard)) = next.or(tokens.first_key_value()) {
            due.entry(shard).or_default().insert(slot);
        }
    }
    due
}

fn describe(shard: &Shard, member: &Member, reports: &Reports) -> MemberView {
    let report_of = |member: &Member| reports.get(&member.name)?.as_ref().ok();
    let role = if shard.primary() == Some(member) { Role::Primary } else { Role::Replica };
    let link = shard
        .primary()
        .and_then(report_of)
        .and_then(|primary| primary.replicas.iter().find(|replica| replica.incarnation == member.incarnation));
    let report = report_of(member);
    let health = report.map_or(Health::Unreachable, |report| judge(member, role, report, link));
    // A replica that is taking a copy has acknowledged nothing, so its lag would be the whole log.
    let lag = link.filter(|_| health != Health::Syncing);
    MemberView {
        name: member.name.clone(),
        role,
        health,
        zone: member.zone.clone(),
        error: reports.get(&member.name).and_then(|report| report.as_ref().err()).map(explain),
        lag_ms: lag.map(|link| link.lag_ms),
        lag_bytes: lag.map(|link| link.lag_bytes),
        figures: report.filter(|_| health != Health::Restarted).map(|report| Figures {
            incarnation: report.incarnation,
            clock_ms: report.clock_ms,
            entries: report.entries,
            bytes: report.bytes,
            saved_bytes: report.saved_bytes,
            counters: report.counters,
            latency: report.latency.clone(),
        }),
    }
}

fn explain(error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::TimedOut { "no answer in time".into() } else { error.to_string() }
}

/// `link` is what the member's primary says of it.
fn judge(member: &Member, role: Role, report: &Report, link: Option<&ReplicaReport>) -> Health {
    match link {
        _ if report.incarnation != member.incarnation => Health::Restarted,
        _ if report.leaving => Health::Stopping,
        _ if role == Role::Primary => Health::Healthy,
        _ if report.position.is_none() => Health::Syncing,
        Some(link) if link.in_sync => Health::Healthy,
        Some(_) => Health::Lagging,
        None => Health::Detached,
    }
}

#[cfg(test)]
mod tests {
    use ringcache_topology::{Endpoint, Ports, Position, Ring};

    use super::*;

    /// The slots are where `before` shards have them, and the tokens are those of `after` shards.
    fn scaling(before: u16, after: u16) -> Topology {
        let (slots, tokens) = (Ring::new(before, 150).assignment(), Ring::new(after, 150).tokens());
        let shard = |id: u16| Shard {
            id: ShardId(id),
            slots: slots.get(usize::from(id)).cloned().unwrap_or_default(),
            tokens: tokens.get(usize::from(id)).cloned().unwrap_or_default(),
            ..Shard::default()
        };
        Topology {
            shards: (0..before.max(after)).map(shard).collect(),
            ..Topology::empty("".into(), Settings::default())
        }
    }

    #[test]
    fn incoming_slots_are_what_the_ring_will_move() {
        for (before, after) in [(3, 3), (3, 4), (5, 2), (127, 128)] {
            let (topology, goal) = (scaling(before, after), Ring::new(after, 150).assignment());
            for shard in overview("", &topology, &Reports::new()).shards {
                let due = goal.get(usize::from(shard.id.0)).cloned().unwrap_or_default();
                assert_eq!(shard.incoming, due.difference(&shard.slots), "{before} to {after}, shard {}", shard.id);
            }
        }
    }

    #[test]
    fn each_member_is_judged_by_its_own_report_and_its_primarys() {
        let endpoint = Endpoint { host: [127, 0, 0, 1].into(), ports: Ports::DEFAULT };
        let member = |n: u64| Member {
            name: n.to_string(),
            incarnation: Incarnation(n),
            joined: Epoch(1),
            endpoint,
            zone: None,
            max_memory_bytes: None,
        };
        let whole =
            |n| Report { incarnation: Incarnation(n), position: Some(Position::default()), ..Report::default() };
        let link = |n, in_sync| ReplicaReport { incarnation: Incarnation(n), in_sync, lag_ms: n, ..Default::default() };
        let primary = Report { replicas: vec![link(1, true), link(2, false), link(3, false)], ..whole(0) };
        let (reports, expected): (Vec<_>, Vec<_>) = [
            (Ok(primary), (Health::Healthy, None)),
            (Ok(whole(1)), (Health::Healthy, Some(1))),
            (Ok(whole(2)), (Health::Lagging, Some(2))),
            (Ok(Report { position: None, ..whole(3) }), (Health::Syncing, None)),
            (Ok(whole(4)), (Health::Detached, None)),
            (Ok(Report { leaving: true, ..whole(5) }), (Health::Stopping, None)),
            (Ok(whole(99)), (Health::Restarted, None)),
            (Err(io::ErrorKind::TimedOut.into()), (Health::Unreachable, None)),
        ]
        .into_iter()
        .unzip();
        let shard = Shard { primary: Some("0".into()), members: (0..8).map(member).collect(), ..Shard::default() };
        let reports = shard.members.iter().map(|member| member.name.clone()).zip(reports).collect();
        let views: Vec<_> = shard.members.iter().map(|member| describe(&shard, member, &reports)).collect();
        assert_eq!(views.iter().map(|view| (view.health, view.lag_ms)).collect::<Vec<_>>(), expected);
        assert_eq!(views.iter().filter(|view| view.figures.is_none()).count(), 2);
        assert_eq!(views[7].error.as_deref(), Some("no answer in time"));
    }
}
