//! `INFO`, and the commands that give a part of it. On the plain port every node passes for one standalone master that
//! holds the whole cache. Its real role is in the `ringcache` section, and its own statistics are in the `node` section.

mod sections;

use ringcache_topology::Member;
pub use sections::{Viewpoint, info_sections};
use sections::{shown_primary, shown_replicas};

use super::{Caller, CommandError, Outcome, Request};
use crate::{resp::Reply, state::InfoSections};

/// The protocol level. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.4.0";

/// The sections that are shown only when they are asked for.
const LONG_SECTIONS: [&str; 2] = ["Commandstats", "Latencystats"];
const SUMMED_SECTIONS: [&str; 6] = ["Memory", "Persistence", "Stats", "Commandstats", "Errorstats", "Keyspace"];

/// Redis's name for each figure of `MEMORY STATS`, and the field of `INFO` that has it.
const MEMORY_STATS: [(&str, &str); 10] = [
    ("peak.allocated", "used_memory_peak"),
    ("total.allocated", "used_memory"),
    ("replication.backlog", "mem_replication_backlog"),
    ("clients.normal", "mem_clients_normal"),
    ("lua.caches", "used_memory_scripts"),
    ("keys.count", "total_keys"),
    ("dataset.bytes", "used_memory_dataset"),
    ("allocator.resident", "used_memory_rss"),
    ("fragmentation", "mem_fragmentation_ratio"),
    ("fragmentation.bytes", "mem_fragmentation_bytes"),
];

fn asks_for(request: Request<'_>, title: &str) -> bool {
    let is_default = !LONG_SECTIONS.contains(&title);
    let names = [title, "all", "everything", if is_default { "default" } else { title }];
    let asks = |word: &[u8]| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
    request.words() == 1 && is_default || request.args_from(1).any(asks)
}

/// Whether the request shows any of the cache's sums, which should then be brought up to date first.
pub fn needs_cache_statistics(request: Request<'_>) -> bool {
    SUMMED_SECTIONS.into_iter().any(|title| asks_for(request, title)) || request.has_subcommand(b"DOCTOR")
}

fn sections_for(caller: &Caller) -> InfoSections {
    let (port, tcp_port) = (caller.client.entry.port, caller.client.entry.local.port());
    let viewpoint = Viewpoint { port, tcp_port, now: caller.now, unix_micros: caller.unix_micros };
    info_sections(caller.node, caller.clients, viewpoint)
}

fn field<'s>(sections: &'s InfoSections, name: &str) -> &'s str {
    let mut lines = sections.iter().flat_map(|(_, lines)| lines.lines());
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("0")
}

pub fn info(caller: &mut Caller, request: Request) -> Outcome {
    reply_with_sections(&sections_for(caller), request, &mut caller.reply)
}

pub(super) fn reply_with_sections(sections: &InfoSections, request: Request, reply: &mut Reply<'_>) -> Outcome {
    let shown = sections.iter().filter(|(title, _)| asks_for(request, title));
    reply.text(&shown.map(|(title, lines)| format!("# {title}\r\n{lines}")).collect::<Vec<_>>().join("\r\n"));
    Ok(())
}

pub fn last_save(caller: &mut Caller, _: Request) -> Outcome {
    reply_with_last_save(&sections_for(caller), &mut caller.reply)
}

pub(super) fn reply_with_last_save(sections: &InfoSections, reply: &mut Reply<'_>) -> Outcome {
    reply.integer(field(sections, "rdb_last_save_time").parse().unwrap_or(0u64));
    Ok(())
}

pub fn memory(caller: &mut Caller, request: Request) -> Outcome {
    reply_about_memory(&sections_for(caller), request, &mut caller.reply)
}

pub(super) fn reply_about_memory(sections: &InfoSections, request: Request, reply: &mut Reply<'_>) -> Outcome {
    let field = |name| field(sections, name);
    match request.keyword(1).as_bytes() {
        b"STATS" => MEMORY_STATS.iter().fold(reply.map(MEMORY_STATS.len()), |reply, &(name, source)| {
            match field(source).parse::<i64>() {
                Ok(number) => reply.bulk(name).integer(number),
                Err(_) => reply.bulk(name).bulk(field(source)),
            }
        }),
        b"DOCTOR" => reply.text(&format!(
            "The data takes {} of {}, and the processes hold {}. {} keys have been evicted.\n",
            field("used_memory_human"),
            field("maxmemory_human"),
            field("used_memory_rss_human"),
            field("evicted_keys"),
        )),
        // Freed memory goes back to the system by itself.
        b"PURGE" => reply.ok(),
        b"MALLOC-STATS" => reply.text("Stats not supported for the current allocator"),
        b"HELP" => reply.array(1).status("MEMORY USAGE <key> | STATS | DOCTOR | PURGE"),
        _ => return Err(CommandError::subcommand("MEMORY", request.arg(1))),
    };
    Ok(())
}

pub fn role(caller: &mut Caller, _: Request) -> Outcome {
    let (node, now) = (caller.node, caller.now);
    let (view, report) = (node.snapshot(), node.report(now));
    let offset = report.position.unwrap_or_default().offset.0;
    if let Some(primary @ Member { endpoint, .. }) = shown_primary(caller.client.entry.port, &view) {
        let state = if node.may_read_as_replica(&view, now) { "connected" } else { "sync" };
        let reply = caller.reply.array(5).bulk("slave").bulk(node.announced_host(primary));
        reply.integer(endpoint.ports.cluster).bulk(state).integer(offset);
        return Ok(());
    }
    let replicas = shown_replicas(caller.client.entry.port, &view, &report);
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
