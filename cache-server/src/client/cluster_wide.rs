//! Commands that ask every node about itself.

use ringcache_node::{
    commands::{AllNodes, Caller, CommandError, Outcome, Request},
    hot_keys,
};
use ringcache_topology::Role;

use crate::peer::Members;

pub async fn run(what: AllNodes, members: &Members, caller: &mut Caller<'_>, request: Request<'_>) -> Outcome {
    match what {
        AllNodes::HotKeys => hottest(members, caller, request).await,
        AllNodes::Usage => usage(members, caller).await,
        AllNodes::Save => members.save().await.map(|()| _ = caller.reply.ok()).map_err(not_saved),
        AllNodes::SaveInBackground => save_in_background(members, caller, request),
    }
}

fn not_saved(problem: String) -> CommandError {
    CommandError::new(format!("ERR {problem}"))
}

fn save_in_background(members: &Members, caller: &mut Caller<'_>, request: Request<'_>) -> Outcome {
    if request.words() > 2 || request.words() == 2 && request.keyword(1).as_bytes() != b"SCHEDULE" {
        return Err(CommandError::SYNTAX);
    }
    members.can_save().map_err(not_saved)?;
    if !caller.node.statistics.background_save.begin() {
        return Err(CommandError::fixed("ERR Background save already in progress"));
    }
    let members = members.clone();
    tokio::spawn(async move {
        let saved = members.save().await.inspect_err(|problem| tracing::warn!("BGSAVE has failed: {problem}"));
        members.own.node.statistics.background_save.end(saved.is_ok());
    });
    caller.reply.status("Background saving started");
    Ok(())
}

async fn hottest(members: &Members, caller: &mut Caller<'_>, request: Request<'_>) -> Outcome {
    let (mut at, mut count, mut own) = (1, 10, false);
    while at < request.words() {
        match request.keyword(at).as_bytes() {
            b"NODE" => own = true,
            b"COUNT" if at + 1 < request.words() => {
                at += 1;
                count = usize::try_from(request.integer(at)?).unwrap_or(0);
            }
            _ => return Err(CommandError::SYNTAX),
        }
        at += 1;
    }
    if !(1..=hot_keys::MAX_LISTED).contains(&count) {
        return Err(CommandError::new(format!("ERR COUNT must be from 1 to {}", hot_keys::MAX_LISTED)));
    }
    let view = caller.node.snapshot();
    let mut keys = if own {
        caller.node.hot_keys.hottest(caller.now.clock_ms)
    } else {
        hot_keys::rank(members.hot_keys(&view.topology).await.into_iter().flat_map(|it| it.outcome).flatten())
    };
    keys.retain(|hot| ringcache_node::users::may_read(&caller.client.user, hot.db, &hot.key));
    keys.truncate(count);
    keys.iter().fold(caller.reply.array(keys.len()), |reply, hot| reply.array(2).bulk(&hot.key).integer(hot.rate));
    Ok(())
}

async fn usage(members: &Members, caller: &mut Caller<'_>) -> Outcome {
    let view = caller.node.snapshot();
    let (settings, mut bytes, mut entries, mut shards) = (view.settings(), 0, 0, 0);
    let reports = members.reports(&view.topology).await;
    for shard in view.topology.shards.iter().filter(|shard| !shard.slots.is_empty()) {
        let answers = reports.iter().filter(|answer| answer.shard == shard.id).flat_map(|answer| &answer.outcome);
        let Some(report) = answers.max_by_key(|report| (report.role == Role::Primary, report.bytes)) else {
            return Err(CommandError::new(format!("CLUSTERDOWN No member of shard {} can be reached", shard.id)));
        };
        (bytes, entries, shards) = (bytes + report.bytes, entries + report.entries, shards + 1);
    }
    let all = |limit: u64| limit.saturating_mul(shards).min(i64::MAX as u64);
    caller.reply.array(4).integer(bytes).integer(all(settings.max_memory_bytes));
    caller.reply.integer(entries).integer(all(settings.max_entries.unwrap_or(0)));
    Ok(())
}
