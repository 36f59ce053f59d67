//! `ACL`, which tells of the users. They are changed where the cache is configured.

use std::sync::Arc;

use ringcache_topology::users::CATEGORIES;

use super::{
    Action, Batch, Caller, CommandError, Origin, Outcome, Request, quoted,
    table::{self, Categories},
};
use crate::users::{DEFAULT_USER, LoggedRefusal, Refusal, Rules, User};

pub fn acl(caller: &mut Caller, request: Request) -> Outcome {
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"WHOAMI", 2) => _ = caller.reply.bulk(caller.client.user_name()),
        (b"USERS", 2) => {
            let names: Vec<_> = users(caller).iter().map(|user| user.name.clone()).collect();
            caller.reply.bulks(&names);
        }
        (b"LIST", 2) => {
            let lines: Vec<_> = users(caller).iter().map(|user| line(caller, user)).collect();
            caller.reply.bulks(&lines);
        }
        (b"GETUSER", 3) => get_user(caller, request.arg(2)),
        (b"CAT", 2) => _ = caller.reply.bulks(&CATEGORIES.split(' ').collect::<Vec<_>>()),
        (b"CAT", 3) => return list_category(caller, &quoted(request.arg(2))),
        (b"DRYRUN", 4..) => return dry_run(caller, request),
        (b"LOG", 2 | 3) => return log(caller, request),
        (b"SETUSER" | b"DELUSER" | b"LOAD" | b"SAVE", _) => {
            return Err(CommandError::fixed(if caller.node.clustered {
                "ERR users cannot be changed here; edit spec.users of the CacheCluster resource"
            } else {
                "ERR users cannot be changed here; edit the file of --users-file, or spec.users of a CacheCluster resource"
            }));
        }
        _ => return Err(CommandError::subcommand("ACL", request.arg(1))),
    }
    Ok(())
}

/// With the default user, also where that has no rules of its own.
fn users(caller: &Caller) -> Vec<Arc<User>> {
    let mut users = caller.node.users.all();
    if let Err(place) = users.binary_search_by(|user| user.name.as_str().cmp(DEFAULT_USER)) {
        let rules = Rules::parse("on ~* &* +@all").expect("these are rules");
        users.insert(place, Arc::new(User::new(DEFAULT_USER.into(), rules)));
    }
    users
}

fn flags(caller: &Caller, user: &User) -> Vec<&'static str> {
    let is_open = if user.name == DEFAULT_USER { caller.logins.is_open() } else { user.rules.takes_any_password };
    [if user.rules.is_off { "off" } else { "on" }].into_iter().chain(is_open.then_some("nopass")).collect()
}

/// Without the hashes of passwords, which would help to guess them.
fn line(caller: &Caller, user: &User) -> String {
    let rate = user.rules.commands_per_second.map(|rate| format!("commands-per-second={rate}"));
    let rules = user.rules.describe().into_iter().map(|(_, rules)| rules).chain(rate);
    let rules: Vec<_> = rules.filter(|rules| !rules.is_empty() && rules != "alldbs").collect();
    format!("user {} {} {}", user.name, flags(caller, user).join(" "), rules.join(" "))
}

fn get_user(caller: &mut Caller, name: &[u8]) {
    let Some(user) = users(caller).into_iter().find(|user| user.name.as_bytes() == name) else {
        caller.reply.null();
        return;
    };
    let (flags, [keys, channels, databases, commands]) = (flags(caller, &user), user.rules.describe());
    let reply = caller.reply.map(7).bulk("flags").bulks(&flags).bulk("passwords").array(0);
    [commands, keys, channels, databases].iter().for_each(|(name, rules)| _ = reply.bulk(name).bulk(rules));
    reply.bulk("selectors").array(0);
}

fn list_category(caller: &mut Caller, name: &str) -> Outcome {
    let category =
        Categories::named(name).ok_or_else(|| CommandError::new(format!("ERR Unknown category '{name}'")))?;
    let members = table::COMMANDS.iter().filter(|command| command.categories("").meets(category));
    caller.reply.bulks(&members.map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

fn dry_run(caller: &mut Caller, request: Request) -> Outcome {
    let user = users(caller).into_iter().find(|user| user.name.as_bytes() == request.arg(2));
    let user = user.ok_or_else(|| CommandError::new(format!("ERR User '{}' not found", quoted(request.arg(2)))))?;
    let mut batch = Batch::default();
    batch.database = request.database;
    batch.push(request.args_from(3), &caller.node.store, Origin::Client);
    if let Action::Refuse(refusal) = batch.get(0).command.action {
        return Err(refusal(batch.get(0)));
    }
    match user.check(batch.get(0)) {
        Ok(()) => caller.reply.ok(),
        Err(denial) => caller.reply.bulk(denial.explain(&user.name)),
    };
    Ok(())
}

fn log(caller: &mut Caller, request: Request) -> Outcome {
    let (log, reply) = (&caller.node.users.denials, &mut caller.reply);
    if request.words() == 3 && request.keyword(2).as_bytes() == b"RESET" {
        log.clear();
        reply.ok();
        return Ok(());
    }
    let mut entries = log.entries();
    entries.truncate(if request.words() == 3 { request.integer(2)?.max(0) as usize } else { 10 });
    reply.array(entries.len());
    for LoggedRefusal { refusal, id, count, client, first_unix_ms, last_unix_ms } in entries {
        let Refusal { reason, context, object, user } = refusal;
        let age = (caller.now.unix_ms.saturating_sub(last_unix_ms) as f64 / 1000.0).to_string();
        reply.map(10).bulk("count").integer(count).bulk("reason").bulk(reason).bulk("context").bulk(context);
        reply.bulk("object").bulk(object).bulk("username").bulk(user).bulk("age-seconds").bulk(age);
        reply.bulk("client-info").bulk(client.trim_end()).bulk("entry-id").integer(id);
        reply.bulk("timestamp-created").integer(first_unix_ms).bulk("timestamp-last-updated").integer(last_unix_ms);
    }
    Ok(())
}
