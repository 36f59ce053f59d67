//! `CLIENT TRACKING`, `CLIENT CACHING` and `CLIENT TRACKINGINFO`.

use super::{Caller, CommandError, Keyword, Outcome, Request};
use crate::{
    clients::{ClientState, Port, Redirect, Tracking, TrackingMode},
    messages::{Kind, Scope},
    resp::{Protocol, parse_integer},
    tracking::{Audience, Interest},
};

const MAX_PREFIXES: usize = 256;
const MAX_PREFIX_BYTES: usize = 1 << 10;

fn options(caller: &Caller, request: Request) -> Result<(TrackingMode, Interest, Option<Redirect>), CommandError> {
    let mut redirect = None;
    let (mut words, mut mode, mut interest) = (request.args_from(3), None, Interest::default());
    let mut choose = |chosen| match *mode.get_or_insert(chosen) == chosen {
        true => Ok(()),
        false => Err(CommandError::fixed("ERR OPTIN, OPTOUT and BCAST are not compatible with each other")),
    };
    while let Some(word) = words.next() {
        match Keyword::from(word).as_bytes() {
            b"OPTIN" => choose(TrackingMode::OptIn)?,
            b"OPTOUT" => choose(TrackingMode::OptOut)?,
            b"BCAST" => choose(TrackingMode::Broadcast)?,
            b"NOLOOP" => interest.skips_own_writes = true,
            b"PREFIX" => add_prefix(&mut interest, words.next().ok_or(CommandError::SYNTAX)?)?,
            b"REDIRECT" if redirect.is_some() => {
                return Err(CommandError::fixed("ERR A client can only redirect to a single other client"));
            }
            b"REDIRECT" => redirect = Some(find_target(caller, words.next().ok_or(CommandError::SYNTAX)?)?),
            _ => return Err(CommandError::SYNTAX),
        }
    }
    match (mode == Some(TrackingMode::Broadcast), interest.prefixes.is_empty()) {
        (true, true) => interest.prefixes.push(Vec::new()),
        (false, false) => return Err(CommandError::fixed("ERR PREFIX option requires BCAST mode to be enabled")),
        _ => {}
    }
    Ok((mode.unwrap_or(TrackingMode::Reads), interest, redirect))
}

/// A client of another node is known here only once it has subscribed to the channel for invalidations.
fn find_target(caller: &Caller, id: &[u8]) -> Result<Redirect, CommandError> {
    let id = parse_integer(id).ok_or(CommandError::NOT_INTEGER)?.cast_unsigned();
    let subscribed = || caller.node.messages.subscribers(Kind::Redirect, &id.to_be_bytes(), Scope::Cache) > 0;
    match caller.clients.get(id).is_some() || subscribed() {
        true => Ok(Redirect { id, broken: false }),
        false => Err(CommandError::fixed(
            "ERR The client ID you want redirect to does not exist, or is on another node and has not subscribed to \
             __redis__:invalidate",
        )),
    }
}

/// -1 if the client does not track, and 0 if it gets its invalidations itself.
pub fn redirect_id(client: &ClientState) -> i64 {
    client.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.map_or(0, |redirect| redirect.id.cast_signed()))
}

fn add_prefix(interest: &mut Interest, prefix: &[u8]) -> Outcome {
    if interest.prefixes.iter().any(|known| known == prefix) {
        return Ok(());
    }
    if interest.prefixes.len() >= MAX_PREFIXES || prefix.len() > MAX_PREFIX_BYTES {
        let limit = format!("ERR a client may have {MAX_PREFIXES} prefixes of {MAX_PREFIX_BYTES} bytes each");
        return Err(CommandError::new(limit));
    }
    interest.prefixes.push(prefix.into());
    Ok(())
}

pub fn switch(caller: &mut Caller, request: Request) -> Outcome {
    let (mode, mut interest, redirect) = options(caller, request)?;
    let client = &mut *caller.client;
    match (request.keyword(2).as_bytes(), &mut client.tracking) {
        (b"OFF", tracking) => *tracking = None,
        (b"ON", _) if client.protocol != Protocol::Resp3 && redirect.is_none() => {
            return Err(CommandError::fixed("ERR CLIENT TRACKING needs RESP3 or REDIRECT; send HELLO 3 first"));
        }
        (b"ON", Some(tracking)) if tracking.mode != mode => {
            return Err(CommandError::fixed("ERR You can't switch the tracking mode before disabling tracking"));
        }
        (b"ON", Some(tracking)) => {
            tracking.interest.prefixes.iter().try_for_each(|prefix| add_prefix(&mut interest, prefix))?;
            tracking.subscription.set_interest(interest.clone());
            (tracking.interest, tracking.redirect) = (interest, redirect);
        }
        (b"ON", tracking) => {
            let audience = if client.entry.port == Port::Plain { Audience::Plain } else { Audience::Cluster };
            let subscription = caller.node.tracker.subscribe(audience, interest.clone());
            *tracking = Some(Box::new(Tracking {
                subscription,
                mode,
                interest,
                exception: false,
                awaits_script_reads: false,
                redirect,
            }));
        }
        _ => return Err(CommandError::SYNTAX),
    }
    client.unconfirmed.prefixes = client.tracking.is_some() && client.entry.port == Port::Plain;
    caller.reply.ok();
    Ok(())
}

pub fn caching(caller: &mut Caller, request: Request) -> Outcome {
    let (needed, name) = match request.keyword(2).as_bytes() {
        b"YES" => (TrackingMode::OptIn, "YES is only valid when tracking is enabled in OPTIN"),
        b"NO" => (TrackingMode::OptOut, "NO is only valid when tracking is enabled in OPTOUT"),
        _ => return Err(CommandError::SYNTAX),
    };
    let tracking = caller.client.tracking.as_mut().filter(|tracking| tracking.mode == needed);
    tracking.ok_or_else(|| CommandError::new(format!("ERR CLIENT CACHING {name} mode.")))?.exception = true;
    caller.reply.ok();
    Ok(())
}

pub fn info(caller: &mut Caller, _: Request) -> Outcome {
    let tracking = caller.client.tracking.as_deref();
    let mut flags = vec![if tracking.is_some() { "on" } else { "off" }];
    if let Some(Tracking { mode, interest, exception, redirect, .. }) = tracking {
        flags.extend(match mode {
            TrackingMode::Reads => &[][..],
            TrackingMode::Broadcast => &["bcast"],
            TrackingMode::OptIn => &["optin", "caching-yes"][..=usize::from(*exception)],
            TrackingMode::OptOut => &["optout", "caching-no"][..=usize::from(*exception)],
        });
        flags.extend(interest.skips_own_writes.then_some("noloop"));
        flags.extend(redirect.is_some_and(|redirect| redirect.broken).then_some("broken_redirect"));
    }
    let reply = flags.iter().fold(caller.reply.map(3).bulk("flags").set(flags.len()), |reply, flag| reply.bulk(flag));
    reply.bulk("redirect").integer(redirect_id(caller.client));
    reply.bulk("prefixes").bulks(tracking.map_or(&[][..], |tracking| &tracking.interest.prefixes));
    Ok(())
}
