use ringcache_topology::{Settings, ShardId};
use serde_json::{Value, json};

use super::*;
use crate::status::reading::{Condition, Overview};

const PLAIN: Style = Style { colour: false, most_shards: usize::MAX };

fn member(name: &str, role: &str, entries: u64) -> Value {
    let figures = json!({
        "incarnation": "1", "clockMs": 0, "entries": entries, "bytes": entries * 100, "counters": {}, "latency": [],
    });
    let lag_ms = (role == "replica").then_some(3);
    json!({ "name": name, "role": role, "health": "healthy", "lagMs": lag_ms, "figures": figures })
}

/// Half-way from one shard to two.
fn scaling_out() -> Reading {
    let overview = json!({
        "node": "demo-shard-0-0",
        "epoch": 12,
        "settings": Settings::default(),
        "latencyBucketsMicros": [],
        "shards": [
            {
                "id": 0, "slots": [[4096, 16383]], "incoming": [], "transition": null,
                "members": [member("demo-shard-0-0", "primary", 30_000), member("demo-shard-0-1", "replica", 29_990)],
            },
            {
                "id": 1, "slots": [[0, 4095]], "incoming": [[4096, 8191]], "transition": null,
                "members": [member("demo-shard-1-0", "replica", 10_000), member("demo-shard-1-1", "primary", 10_000)],
            },
        ],
        "moves": [{ "id": 9, "from": 0, "to": 1, "phase": "Copying", "startedUnixMs": 0, "slots": [[4096, 4607]] }],
    });
    serde_json::from_value::<Overview>(overview).unwrap().into()
}

#[test]
fn a_rebalance_is_shown_with_its_progress() {
    let reading =
        Reading { hot_keys: vec![(0, b"user:1".into(), 1500.0), (0, b"\x1b[2J".into(), 7.0)], ..scaling_out() };
    let rates = Rates {
        requests: Some(2500.4),
        hit_rate: Some(0.9),
        p99_micros: Some(420.0),
        evictions: Some(0.0),
        refusals: None,
    };
    let progress = Progress { done: 0.5, left: Some(Duration::from_secs(75)) };
    let expected = r"demo  Rebalancing  2 shards, epoch 12, LRU, Async writes

Keys 40,000   Memory 3.81 MiB of 512 MiB   Evictions 0/s
Requests 2,500/s   Hit rate 90.0%   p99 420 µs

███████████████░░░░░░░░░░░░░░░  50%  4,096 slots to move, about 1m 15s left
In motion: 512 from 0 to 1

SHARD  SLOTS           MEMBER          ROLE     HEALTH    LAG    KEYS    MEMORY
0      12,288 → 8,192  demo-shard-0-0  primary  serving     -  30,000  2.86 MiB
                       demo-shard-0-1  replica  in sync  3 ms  29,990  2.86 MiB
1      4,096 → 8,192   demo-shard-1-0  replica  in sync  3 ms  10,000   977 KiB
                       demo-shard-1-1  primary  serving     -  10,000   977 KiB

REQUESTS/S  HOTTEST KEYS
     1,500  user:1
         7  \x1b[2J
";
    assert_eq!(frame(&reading, &rates, Some(progress), PLAIN), expected);
}

#[test]
fn the_first_lines_say_what_is_wrong() {
    let heading_after = |change: &dyn Fn(&mut Reading)| {
        let mut reading = Reading { slots_to_move: 0, ..scaling_out() };
        change(&mut reading);
        heading(&reading, &Rates::default(), PLAIN).join("\n").replace("  2 shards, epoch 12, LRU, Async writes", "")
    };
    let silence = |member: &mut Member| {
        (member.health, member.error, member.figures) = (Health::Unreachable, Some("timed out\x07".into()), None);
    };
    assert_eq!(heading_after(&|_| ()), "demo  Healthy");
    assert_eq!(heading_after(&|it| drop(it.shards[0].members.pop())), "demo  Degraded");
    assert_eq!(heading_after(&|it| it.shards[0].transition = Some(TransitionKind::Election)), "demo  Failing over");
    assert_eq!(
        heading_after(&|it| silence(&mut it.shards[1].members[1])),
        "demo  Primary lost\ndemo-shard-1-1 cannot be reached: timed out\\x07"
    );
    let [kind, status, reason, message] = ["Ready", "False", "Updating", "2 pods are left"].map(String::from);
    let updating = Condition { kind, status, reason, message };
    assert_eq!(heading_after(&|it| it.conditions.push(updating.clone())), "demo  Not ready\nUpdating: 2 pods are left");
}

#[test]
fn a_screen_that_cannot_hold_128_shards_keeps_those_in_trouble() {
    let mut reading = scaling_out();
    reading.shards = (0..128).map(|id| Shard { id: ShardId(id), goal: None, ..reading.shards[0].clone() }).collect();
    reading.shards[100].members[1].health = Health::Lagging;
    reading.shards[127].goal = Some(0);
    assert_eq!(table(&reading, PLAIN).len(), 1 + 256);
    let lines = table(&reading, Style { most_shards: 3, ..PLAIN });
    let first_words: Vec<_> = lines.iter().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(first_words, ["SHARD", "0", "", "100", "", "127", "", "and"]);
    assert!(lines[7].starts_with("and 125 more"));
}

#[test]
fn colour_changes_nothing_else() {
    let show = |colour| frame(&scaling_out(), &Rates::default(), None, Style { colour, ..PLAIN });
    let coloured = show(true);
    assert!(coloured.contains("\x1b[32mserving\x1b[0m"));
    let stripped: String = coloured.split('\x1b').filter_map(|part| Some(part.split_once('m')?.1)).collect();
    assert_eq!(stripped, show(false));
}
