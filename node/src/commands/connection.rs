//! Greeting, logging in, and other commands about the connection itself.

use ringcache_topology::Role;

use super::{Caller, CommandError, Keyword, Outcome, Request, client::printable, error::quoted, info::REDIS_VERSION};
use crate::{
    clients::Port,
    resp::{Protocol, parse_integer},
};

pub fn hello(caller: &mut Caller, request: Request) -> Outcome {
    let mut words = request.args_from(1);
    let protocol = match words.next().map(parse_integer) {
        None => caller.client.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(CommandError::fixed("ERR Protocol version is not an integer or out of range")),
    };
    if protocol == Protocol::Resp2 && caller.client.tracking.as_ref().is_some_and(|it| it.redirect.is_none()) {
        return Err(CommandError::fixed("ERR CLIENT TRACKING needs RESP3 or REDIRECT; turn it off first"));
    }
    let (mut login, mut name) = (None, None);
    while let Some(word) = words.next() {
        match (Keyword::from(word).as_bytes(), words.len()) {
            (b"AUTH", 2..) => login = words.next().zip(words.next()),
            (b"SETNAME", 1..) => name = words.next().map(|name| printable(name, "Client names")).transpose()?,
            _ => return Err(CommandError::new(format!("ERR Syntax error in HELLO option '{}'", quoted(word)))),
        }
    }
    if let Some((user, password)) = login {
        log_in(caller, user, password)?;
    }
    if !caller.client.authenticated {
        return Err(CommandError::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, or with AUTH",
        ));
    }
    caller.client.set_protocol(protocol);
    if let Some(name) = name {
        caller.client.entry.labels.lock().name = name;
    }
    let clustered = caller.client.entry.port == Port::Cluster;
    let replica = clustered && caller.node.view().role() != Role::Primary;
    caller.reply.protocol = protocol;
    let view = caller.node.snapshot();
    let reply = caller
        .reply
        .map(8 + usize::from(view.zone().is_some()))
        .bulk("server")
        .bulk("redis")
        .bulk("version")
        .bulk(REDIS_VERSION);
    reply.bulk("proto").integer(protocol as u8).bulk("id").integer(caller.client.entry.id);
    reply.bulk("mode").bulk(if clustered { "cluster" } else { "standalone" });
    reply.bulk("role").bulk(if replica { "replica" } else { "master" }).bulk("modules").array(0);
    view.zone().into_iter().for_each(|zone| _ = reply.bulk("availability_zone").bulk(zone));
    reply.bulk("ringcache").bulk(env!("CARGO_PKG_VERSION"));
    Ok(())
}

pub fn auth(caller: &mut Caller, request: Request) -> Outcome {
    match request.words() {
        2 if caller.logins.is_open() => {
            return Err(CommandError::fixed(
                "ERR AUTH <password> called without any password configured for the default user.",
            ));
        }
        2 => log_in(caller, b"default", request.arg(1))?,
        3 => log_in(caller, request.arg(1), request.arg(2))?,
        _ => return Err(CommandError::SYNTAX),
    }
    caller.reply.ok();
    Ok(())
}

fn log_in(caller: &mut Caller, user: &[u8], password: &[u8]) -> Outcome {
    let Some(rights) = caller.logins.log_in(user, password) else {
        let client = super::describe_client(caller.node, &caller.client.entry, caller.now.clock_ms);
        caller.node.users.note_failed_login(&super::quoted(user), client, caller.now.unix_ms);
        return Err(CommandError::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    caller.client.log_in(rights);
    Ok(())
}

pub fn ping(caller: &mut Caller, request: Request) -> Outcome {
    match request.words() {
        1 | 2 if caller.client.only_listens() => {
            caller.reply.bulks(&[&b"pong"[..], request.args_from(1).next().unwrap_or_default()])
        }
        1 => caller.reply.status("PONG"),
        2 => caller.reply.bulk(request.arg(1)),
        _ => return Err(CommandError::arity("ping")),
    };
    Ok(())
}

pub fn echo(caller: &mut Caller, request: Request) -> Outcome {
    caller.reply.bulk(request.arg(1));
    Ok(())
}

pub fn time(caller: &mut Caller, _: Request) -> Outcome {
    let micros = caller.unix_micros;
    caller.reply.bulks(&[(micros / 1_000_000).to_string(), (micros % 1_000_000).to_string()]);
    Ok(())
}
