//! A reading as lines of text.

use std::time::Duration;

use ringcache_topology::{Role, TransitionKind};

use super::{
    rates::{Progress, Rates},
    reading::{Health, Member, PastEvent, Reading, Shard},
    text::{self, count, counted},
};
use crate::crd::READY_TO_SWITCH;

const NONE: &str = "-";
const BAR_WIDTH: usize = 30;
const MOST_NAMED: usize = 4;
const MOST_EVENTS: usize = 6;
const COLUMNS: [&str; 8] = ["SHARD", "SLOTS", "MEMBER", "ROLE", "HEALTH", "LAG", "KEYS", "MEMORY"];
const HEALTH_COLUMN: usize = 4;

/// How the status is laid out for a terminal.
#[derive(Clone, Copy)]
pub struct Style {
    pub colour: bool,
    pub most_shards: usize,
}

/// The number is the terminal's code for it.
#[derive(Clone, Copy)]
enum Tone {
    Plain = 0,
    Strong = 1,
    Faint = 2,
    Bad = 31,
    Good = 32,
    Warning = 33,
    Busy = 36,
}

impl Style {
    /// Everything that came from elsewhere goes through here.
    fn paint(self, tone: Tone, text: &str) -> String {
        match (tone, text::inert(text)) {
            (Tone::Plain, text) => text,
            (_, text) if !self.colour => text,
            (_, text) => format!("\x1b[{}m{text}\x1b[0m", tone as u8),
        }
    }
}

pub fn failure(message: &str, style: Style) -> String {
    style.paint(Tone::Bad, &format!("{message}; trying again")) + "\n"
}

pub fn frame(reading: &Reading, rates: &Rates, progress: Option<Progress>, style: Style) -> String {
    let notes = reading.notes.iter().map(|note| style.paint(Tone::Warning, note)).collect();
    // A screen that is watched has no room for these.
    let [prefixes, clients, users] = reading.insights.tables().map(|(title, rows)| {
        let lines = rows.iter().map(|row| style.paint(Tone::Plain, row));
        let is_shown = !rows.is_empty() && style.most_shards == usize::MAX;
        [style.paint(Tone::Faint, title)].into_iter().chain(lines).filter(|_| is_shown).collect::<Vec<_>>()
    });
    let sections = [
        heading(reading, rates, style),
        figures(reading, rates, style),
        reading.insights.advice.iter().map(|advice| style.paint(Tone::Plain, advice)).collect(),
        rebalance(reading, progress, style),
        table(reading, style),
        events(reading, style),
        prefixes,
        clients,
        users,
        hot_keys(reading, style),
        notes,
    ];
    let sections = sections.iter().filter(|lines| !lines.is_empty()).map(|lines| lines.join("\n") + "\n");
    sections.collect::<Vec<_>>().join("\n")
}

fn lacks_primary(shard: &Shard) -> bool {
    let lost = |primary: &Member| matches!(primary.health, Health::Unreachable | Health::Restarted);
    shard.slots > 0 && (shard.transition == Some(TransitionKind::Election) || shard.primary().is_none_or(lost))
}

fn is_degraded(reading: &Reading, shard: &Shard) -> bool {
    let wanted = reading.settings.as_ref().map_or(0, |settings| usize::from(settings.replicas_per_shard) + 1);
    let unwell = |member: &Member| !matches!(member.health, Health::Healthy | Health::Unknown);
    shard.slots > 0 && (shard.members.len() < wanted || shard.members.iter().any(unwell))
}

fn heading(reading: &Reading, rates: &Rates, style: Style) -> Vec<String> {
    let condition = |kind, status| reading.conditions.iter().find(|it| it.kind == kind && it.status == status);
    let (unready, shards) = (condition("Ready", "False"), &reading.shards);
    let concerns = || reading.events.iter().filter(|it| it.age_ms < it.event.concern_ms());
    let (tone, state) = if shards.iter().any(lacks_primary) {
        let electing = shards.iter().any(|shard| shard.transition == Some(TransitionKind::Election));
        (Tone::Bad, if electing { "Failing over" } else { "Primary lost" })
    } else if concerns().any(|it| it.event.is_loss()) {
        (Tone::Bad, "Data lost")
    } else if rates.refusals.is_some_and(|rate| rate > 0.0) {
        (Tone::Bad, "Refusing writes")
    } else if condition("Degraded", "True").is_some() || shards.iter().any(|shard| is_degraded(reading, shard)) {
        (Tone::Warning, "Degraded")
    } else if reading.slots_to_move > 0 {
        (Tone::Busy, "Rebalancing")
    } else if unready.is_some() || shards.is_empty() {
        (Tone::Warning, "Not ready")
    } else if concerns().next().is_some() {
        (Tone::Warning, "Recovered")
    } else {
        (Tone::Good, "Healthy")
    };
    let mut facts = vec![counted(shards.len(), "shard"), format!("epoch {}", reading.epoch)];
    if let Some(settings) = &reading.settings {
        facts.extend([settings.eviction.to_string(), format!("{:?} writes", settings.write_concern)]);
    }
    let title = [(Tone::Strong, &*reading.name), (tone, state), (Tone::Faint, &facts.join(", "))];
    let mut lines = vec![title.map(|(tone, text)| style.paint(tone, text)).join("  ")];
    // A rebalance has lines of its own.
    let unready = unready.filter(|it| it.reason != "Rebalancing");
    lines.extend(unready.map(|it| style.paint(Tone::Warning, &format!("{}: {}", it.reason, it.message))));
    lines.extend(reading.conditions.iter().filter(|it| it.kind == "Following").map(|it| match &*it.status {
        "True" => style.paint(Tone::Good, &format!("Following: {}", it.message)),
        _ => style.paint(Tone::Warning, &format!("Behind its source, {}: {}", it.reason, it.message)),
    }));
    let switch =
        reading.conditions.iter().filter(|it| it.kind == READY_TO_SWITCH && condition("Following", "True").is_some());
    lines.extend(switch.map(|it| match &*it.status {
        "True" => style.paint(Tone::Good, "Safe to switch"),
        _ => style.paint(Tone::Warning, &format!("Not safe to switch: {}", it.message)),
    }));
    let silent: Vec<_> = reading.members().filter_map(|it| Some((&it.name, it.error.as_ref()?))).collect();
    let named = silent.iter().take(MOST_NAMED).map(|(name, error)| format!("{name} cannot be reached: {error}"));
    lines.extend(named.chain(rest(silent.len(), MOST_NAMED)).map(|line| style.paint(Tone::Bad, &line)));
    lines
}

fn rest(all: usize, shown: usize) -> Option<String> {
    (all > shown).then(|| format!("and {} more", all - shown))
}

fn figures(reading: &Reading, rates: &Rates, style: Style) -> Vec<String> {
    let copies: Vec<_> = reading.shards.iter().filter_map(Shard::figures).collect();
    let Some(settings) = reading.settings.as_ref().filter(|_| !copies.is_empty()) else { return Vec::new() };
    let bytes = copies.iter().map(|it| it.bytes).fold(0, u64::saturating_add);
    let capacity = settings.max_memory_bytes.saturating_mul(reading.shards.len() as u64);
    let per_second = |rate: f64| format!("{}/s", count(rate.round() as u64));
    let pairs = [
        ("Keys", Some(count(copies.iter().map(|it| it.entries).fold(0, u64::saturating_add)))),
        ("Memory", Some(format!("{} of {}", text::size(bytes), text::size(capacity)))),
        ("Evictions", rates.evictions.map(per_second)),
        ("Requests", rates.requests.map(per_second)),
        ("Hit rate", rates.hit_rate.map(|rate| format!("{:.1}%", rate * 100.0))),
        ("p99", rates.p99_micros.map(text::latency)),
    ];
    let pair = |(name, value): &(&str, Option<String>)| {
        format!("{} {}", style.paint(Tone::Faint, name), value.as_deref().unwrap_or(NONE))
    };
    pairs.chunks(3).map(|line| line.iter().map(pair).collect::<Vec<_>>().join("   ")).collect()
}

fn rebalance(reading: &Reading, progress: Option<Progress>, style: Style) -> Vec<String> {
    if reading.slots_to_move == 0 {
        return Vec::new();
    }
    let mut line = format!("{} to move", counted(reading.slots_to_move, "slot"));
    if let Some(Progress { done, left }) = progress {
        let full = ((done * BAR_WIDTH as f64) as usize).min(BAR_WIDTH);
        let bar = style.paint(Tone::Busy, &"█".repeat(full)) + &style.paint(Tone::Faint, &"░".repeat(BAR_WIDTH - full));
        let left = left.map(|left| format!(", about {} left", text::duration(left.max(Duration::from_secs(1)))));
        line = format!("{bar} {:>3}%  {line}{}", (done * 100.0) as u8, left.unwrap_or_default());
    }
    let moves = reading.moves.iter().take(MOST_NAMED);
    let moves = moves.map(|it| format!("{} from {} to {}", count(it.slots.len() as u64), it.from, it.to));
    let moves: Vec<_> = moves.chain(rest(reading.moves.len(), MOST_NAMED)).collect();
    [line].into_iter().chain((!moves.is_empty()).then(|| format!("In motion: {}", moves.join(", ")))).collect()
}

fn health(shard: &Shard, member: &Member) -> (Tone, &'static str) {
    match (member.health, member.role, shard.transition) {
        (Health::Healthy, Role::Primary, None) => (Tone::Good, "serving"),
        (Health::Healthy, Role::Primary, Some(TransitionKind::Handover)) => (Tone::Warning, "handing over"),
        (Health::Healthy, Role::Primary, Some(TransitionKind::Election)) => (Tone::Warning, "being replaced"),
        (Health::Healthy, ..) => (Tone::Good, "in sync"),
        (Health::Syncing, ..) => (Tone::Busy, "copying"),
        (Health::Lagging, ..) => (Tone::Warning, "lagging"),
        (Health::Detached, ..) => (Tone::Warning, "detached"),
        (Health::Stopping, ..) => (Tone::Warning, "stopping"),
        (Health::Restarted, ..) => (Tone::Warning, "restarted"),
        (Health::Unreachable, ..) => (Tone::Bad, "unreachable"),
        (Health::Unknown, ..) => (Tone::Plain, NONE),
    }
}

/// The cells of each member's row, and the tone of its health.
fn rows(shard: &Shard) -> Vec<([String; 8], Tone)> {
    let or_none = |text: Option<String>| text.unwrap_or(NONE.into());
    let goal = shard.goal.map(|goal| format!(" → {}", count(goal as u64)));
    let mut labels = [shard.id.to_string(), count(shard.slots as u64) + &goal.unwrap_or_default()];
    let row = |member: Option<&Member>| {
        let ([id, slots], figures) = (std::mem::take(&mut labels), member.and_then(|it| it.figures.as_ref()));
        let (tone, health) = member.map_or((Tone::Faint, "awaited"), |member| health(shard, member));
        let cells = [
            id,
            slots,
            or_none(member.map(|it| it.name.clone())),
            or_none(member.map(|it| it.role.to_string())),
            health.into(),
            or_none(member.and_then(|it| it.lag_ms).map(Duration::from_millis).map(text::duration)),
            or_none(figures.map(|it| count(it.entries))),
            or_none(figures.map(|it| text::size(it.bytes))),
        ];
        (cells, tone)
    };
    shard.members.iter().map(Some).chain(shard.members.is_empty().then_some(None)).map(row).collect()
}

fn table(reading: &Reading, style: Style) -> Vec<String> {
    // Where not all fit, those in trouble go first, and then those that take or give the most slots.
    let mut shards: Vec<_> = reading.shards.iter().collect();
    shards.sort_by_key(|shard| {
        let change = shard.goal.map_or(0, |goal| goal.abs_diff(shard.slots));
        std::cmp::Reverse((lacks_primary(shard), is_degraded(reading, shard), change))
    });
    shards.truncate(style.most_shards);
    shards.sort_by_key(|shard| shard.id);
    if shards.is_empty() {
        return Vec::new();
    }
    let header = (COLUMNS.map(String::from), Tone::Faint);
    let rows: Vec<_> = [header].into_iter().chain(shards.iter().flat_map(|shard| rows(shard))).collect();
    let width = |column: usize| rows.iter().map(|(cells, _)| cells[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; COLUMNS.len()] = std::array::from_fn(width);
    let line = |(row, (cells, tone)): (usize, &([String; 8], Tone))| {
        let cell = |(column, (cell, width)): (usize, (&String, usize))| {
            let padded = if column > HEALTH_COLUMN { format!("{cell:>width$}") } else { format!("{cell:width$}") };
            style.paint(if row == 0 || column == HEALTH_COLUMN { *tone } else { Tone::Plain }, &padded)
        };
        cells.iter().zip(widths).enumerate().map(cell).collect::<Vec<_>>().join("  ")
    };
    let hidden = rest(reading.shards.len(), shards.len()).map(|rest| format!("{rest}; all are listed without --watch"));
    rows.iter().enumerate().map(line).chain(hidden.map(|it| style.paint(Tone::Faint, &it))).collect()
}

/// The latest events, and any earlier loss that still colours the state.
fn events(reading: &Reading, style: Style) -> Vec<String> {
    let title = (!reading.events.is_empty()).then(|| style.paint(Tone::Faint, "       AGO  EVENTS"));
    let is_shown = |(index, it): &(usize, &PastEvent)| {
        *index < MOST_EVENTS || it.event.is_loss() && it.age_ms < it.event.concern_ms()
    };
    let line = |(_, PastEvent { age_ms, event }): (usize, &PastEvent)| {
        let tone = if event.is_loss() {
            Tone::Bad
        } else if event.warning {
            Tone::Warning
        } else {
            Tone::Plain
        };
        let age = text::duration(Duration::from_secs((age_ms / 1000).max(1)));
        format!("{age:>10}  {}", style.paint(tone, &format!("{}: {}", event.reason, event.message)))
    };
    title.into_iter().chain(reading.events.iter().enumerate().filter(is_shown).map(line)).collect()
}

fn hot_keys(reading: &Reading, style: Style) -> Vec<String> {
    let title = (!reading.hot_keys.is_empty()).then(|| style.paint(Tone::Faint, "REQUESTS/S  HOTTEST KEYS"));
    let line = |(db, key, rate): &(u8, Vec<u8>, f64)| {
        let place = if *db == 0 { String::new() } else { style.paint(Tone::Faint, &format!("  in database {db}")) };
        format!("{:>10}  {}{place}", count(rate.round() as u64), text::key(key))
    };
    title.into_iter().chain(reading.hot_keys.iter().map(line)).collect()
}

#[cfg(test)]
mod tests;
