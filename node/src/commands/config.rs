//! `CONFIG`. The spec sets everything but `notify-keyspace-events`.

use ringcache_topology::FeatureLevel;

use super::{Caller, CommandError, Outcome, Request, error::quoted, glob};
use crate::{
    clients::{Port, slowlog},
    limits::{DATABASES, MAX_PATTERN_BYTES, MAX_REQUEST_BYTES, MAX_VALUE_BYTES},
    messages::{EventFlags, MAX_BACKLOG_BYTES},
    state::Statistics,
};

const EVENTS: &str = "notify-keyspace-events";
const MAX_PATTERNS: usize = 1024;

fn settings(caller: &Caller) -> Vec<(&'static str, String)> {
    let (node, entry) = (caller.node, &caller.client.entry);
    let clustered = entry.port == Port::Cluster;
    let max_memory = if clustered { node.store.limits().max_bytes } else { Statistics::max_bytes(node) };
    let yes_if = |condition| if condition { "yes" } else { "no" }.to_string();
    let zone = node.view().zone().unwrap_or_default().to_string();
    vec![
        ("appendonly", "no".into()),
        ("availability-zone", zone),
        ("client-output-buffer-limit", format!("normal 0 0 0 slave 0 0 0 pubsub {MAX_BACKLOG_BYTES} 0 0")),
        ("client-query-buffer-limit", MAX_REQUEST_BYTES.to_string()),
        ("cluster-enabled", yes_if(clustered)),
        ("cluster-require-full-coverage", "no".into()),
        ("databases", if clustered { 1 } else { DATABASES }.to_string()),
        ("latency-monitor-threshold", "0".into()),
        ("latency-tracking", "yes".into()),
        ("maxclients", caller.clients.max().to_string()),
        ("maxmemory", max_memory.to_string()),
        ("maxmemory-clients", "0".into()),
        ("maxmemory-policy", node.policy_name().into()),
        (EVENTS, node.messages.event_flags().to_string()),
        ("port", entry.local.port().to_string()),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("replica-read-only", "yes".into()),
        ("save", String::new()),
        ("slave-read-only", "yes".into()),
        ("slowlog-log-slower-than", slowlog::THRESHOLD_MICROS.to_string()),
        ("slowlog-max-len", slowlog::MAX_ENTRIES.to_string()),
        ("stop-writes-on-bgsave-error", "no".into()),
        ("timeout", "0".into()),
    ]
}

pub fn config(caller: &mut Caller, request: Request) -> Outcome {
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"GET", 3..=MAX_PATTERNS) => {
            let patterns = request.args_from(2).filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES);
            let patterns: Vec<_> = patterns.map(<[u8]>::to_ascii_lowercase).collect();
            let mut settings = settings(caller);
            settings.retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
            settings.iter().fold(caller.reply.map(settings.len()), |reply, (name, value)| reply.bulk(name).bulk(value));
            return Ok(());
        }
        (b"SET", words @ 4..) if words.is_multiple_of(2) => set(caller, request)?,
        (b"RESETSTAT", 2) => {
            caller.node.reset_statistics();
            caller.client.unconfirmed.reset = true;
        }
        _ => return Err(CommandError::subcommand("CONFIG", request.arg(1))),
    }
    caller.reply.ok();
    Ok(())
}

/// Any setting may be set to the value that it has, since start-up scripts do that.
fn set(caller: &mut Caller, request: Request) -> Outcome {
    let (settings, mut events) = (settings(caller), None);
    for at in (2..request.words()).step_by(2) {
        let (name, value) = (request.arg(at), request.arg(at + 1));
        let failed = |why: &dyn std::fmt::Display| {
            CommandError::new(format!(
                "ERR CONFIG SET failed (possibly related to argument '{}') - {why}",
                quoted(name)
            ))
        };
        match settings.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())) {
            Some((EVENTS, _)) => {
                events = Some(String::from_utf8_lossy(value).parse::<EventFlags>().map_err(|error| failed(&error))?);
            }
            Some((_, current)) if value.eq_ignore_ascii_case(current.as_bytes()) => {}
            _ => return Err(failed(&format!("only {EVENTS} can be set here; the cache's spec or flags set the rest"))),
        }
    }
    if let Some(flags) = events {
        if caller.node.view().settings().features < FeatureLevel::COLLECTIONS {
            return Err(CommandError::UPGRADING);
        }
        caller.node.messages.set_event_flags(flags, caller.now.unix_ms);
        caller.client.unconfirmed.events = true;
    }
    Ok(())
}
