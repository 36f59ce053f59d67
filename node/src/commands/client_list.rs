//! `CLIENT INFO`, `CLIENT LIST` and `CLIENT KILL`, which are about this node's connections.

use std::collections::HashSet;

use super::{Caller, CommandError, Keyword, Outcome, Request, error::quoted};
use crate::{
    clients::{ClientEntry, Doing},
    messages::Dismissal,
    state::Node,
};

/// Redis has at most one filter of each kind, and there are six kinds.
const MAX_KILL_WORDS: usize = 32;

pub fn describe(node: &Node, entry: &ClientEntry, clock_ms: u64) -> String {
    let ClientEntry { id, remote, local, connected_ms, .. } = entry;
    let (age, backlog) = (age_seconds(entry, clock_ms), entry.mailbox.backlog_bytes());
    let labels = entry.labels.lock();
    let ([sub, psub, ssub], doing) = (labels.subscriptions, labels.doing);
    let Doing { watched, transaction_bytes, input_bytes, output_bytes, requests, received_bytes, sent_bytes, .. } =
        doing;
    let letters = [
        (labels.monitors, 'O'),
        (sub + psub + ssub > 0, 'P'),
        (doing.queued.is_some(), 'x'),
        (node.sleepers.is_blocked(*id), 'b'),
        (labels.tracks, 't'),
    ];
    let flags: String = letters.iter().filter(|(set, _)| *set).map(|(_, letter)| letter).collect();
    // `fd`, `qbuf-free`, `argv-mem` and `oll` are there because some clients insist on them.
    format!(
        "id={id} addr={remote} laddr={local} fd=-1 name={} age={age} idle={} flags={} db={} sub={sub} psub={psub} \
         ssub={ssub} multi={} watch={watched} qbuf={input_bytes} qbuf-free=0 argv-mem=0 multi-mem={transaction_bytes} \
         obl={output_bytes} oll=0 omem={backlog} tot-mem={} events=r cmd={} user={} redir={} resp={} lib-name={} \
         lib-ver={} tot-net-in={received_bytes} tot-net-out={sent_bytes} tot-cmds={requests}\n",
        labels.name,
        clock_ms.saturating_sub(doing.at_ms.max(*connected_ms)) / 1000,
        if flags.is_empty() { "N" } else { &flags },
        labels.database,
        doing.queued.map_or(-1, |queued| queued as i64),
        input_bytes + output_bytes + transaction_bytes + backlog,
        if doing.command.is_empty() { "NULL" } else { doing.command },
        labels.user_name(),
        labels.redirect.map_or(-1, |id| id as i64),
        labels.protocol as u8,
        labels.library,
        labels.library_version,
    )
}

fn age_seconds(entry: &ClientEntry, clock_ms: u64) -> u64 {
    clock_ms.saturating_sub(entry.connected_ms) / 1000
}

/// The test for one of Redis's types of client. Replicas are not clients here.
fn of_type(name: &[u8]) -> Result<fn(&ClientEntry) -> bool, CommandError> {
    match Keyword::from(name).as_bytes() {
        b"NORMAL" => Ok(|entry| entry.labels.lock().subscriptions == [0; 3]),
        b"PUBSUB" => Ok(|entry| entry.labels.lock().subscriptions != [0; 3]),
        b"MASTER" | b"REPLICA" | b"SLAVE" => Ok(|_| false),
        _ => Err(CommandError::new(format!("ERR Unknown client type '{}'", quoted(name)))),
    }
}

fn id_at(request: Request, at: usize, complaint: &'static str) -> Result<u64, CommandError> {
    request
        .integer(at)
        .ok()
        .and_then(|id| u64::try_from(id).ok())
        .filter(|&id| id > 0)
        .ok_or(CommandError::fixed(complaint))
}

pub fn list(caller: &mut Caller, request: Request) -> Outcome {
    let mut entries = caller.clients.all();
    match (Keyword::from(request.args_from(2).next().unwrap_or_default()).as_bytes(), request.words()) {
        (_, 2) => {}
        (b"TYPE", 4) => {
            let wanted = of_type(request.arg(3))?;
            entries.retain(|entry| wanted(entry));
        }
        (b"ID", words @ 4..) => {
            let ids = (3..words).map(|at| id_at(request, at, "ERR Invalid client ID"));
            let ids = ids.collect::<Result<HashSet<_>, _>>()?;
            entries.retain(|entry| ids.contains(&entry.id));
        }
        _ => return Err(CommandError::SYNTAX),
    }
    caller
        .reply
        .text(&entries.iter().map(|entry| describe(caller.node, entry, caller.now.clock_ms)).collect::<String>());
    Ok(())
}

pub fn kill(caller: &mut Caller, request: Request) -> Outcome {
    let mut entries = caller.clients.all();
    if request.words() == 3 {
        let entry = entries.iter().find(|entry| entry.remote.to_string().as_bytes() == request.arg(2));
        entry.ok_or(CommandError::fixed("ERR No such client"))?.mailbox.dismiss(Dismissal::Killed);
        caller.reply.ok();
        return Ok(());
    }
    if !request.words().is_multiple_of(2) || request.words() > MAX_KILL_WORDS {
        return Err(CommandError::SYNTAX);
    }
    let mut skips_caller = true;
    for at in (3..request.words()).step_by(2) {
        let value = request.arg(at);
        match (request.keyword(at - 1).as_bytes(), request.keyword(at).as_bytes()) {
            (b"ID", _) => {
                let id = id_at(request, at, "ERR client-id should be greater than 0")?;
                entries.retain(|entry| entry.id == id);
            }
            (b"TYPE", _) => {
                let wanted = of_type(value)?;
                entries.retain(|entry| wanted(entry));
            }
            (b"MAXAGE", _) => {
                let seconds = id_at(request, at, "ERR maxage should be greater than 0")?;
                entries.retain(|entry| age_seconds(entry, caller.now.clock_ms) >= seconds);
            }
            (b"ADDR", _) => entries.retain(|entry| entry.remote.to_string().as_bytes() == value),
            (b"LADDR", _) => entries.retain(|entry| entry.local.to_string().as_bytes() == value),
            (b"USER", _) if value == b"default" || caller.node.users.named(value).is_some() => {
                entries.retain(|entry| entry.labels.lock().user_name().as_bytes() == value);
            }
            (b"USER", _) => return Err(CommandError::new(format!("ERR No such user '{}'", quoted(value)))),
            (b"SKIPME", answer @ (b"YES" | b"NO")) => skips_caller = answer == b"YES",
            _ => return Err(CommandError::SYNTAX),
        }
    }
    entries.retain(|entry| !(skips_caller && entry.id == caller.client.entry.id));
    entries.iter().for_each(|entry| entry.mailbox.dismiss(Dismissal::Killed));
    caller.reply.integer(entries.len());
    Ok(())
}
