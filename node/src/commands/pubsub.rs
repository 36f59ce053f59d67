//! `SUBSCRIBE`, `PUBLISH`, their variants for patterns and shard channels, and `PUBSUB`.

use super::{Caller, Command, CommandError, Context, Outcome, Request, Subject, glob};
use crate::{
    clients::{ClientState, Port},
    limits::MAX_PATTERN_BYTES,
    messages::{Broker, Kind, MAX_CHANNEL_BYTES, Message, Name, Scope, push},
    resp::Reply,
    users::Limited,
};

/// What a command of this family works on.
fn kind_of(request: Request<'_>) -> Kind {
    match request.command.subject {
        Subject::Subscription(kind) | Subject::Unsubscription(kind) | Subject::Message(kind) => kind,
        _ => unreachable!("the table gives each subscribing and publishing command its kind"),
    }
}

fn check_name(kind: Kind, name: &[u8]) -> Outcome {
    let (what, limit) =
        if kind == Kind::Pattern { ("pattern", MAX_PATTERN_BYTES) } else { ("channel", MAX_CHANNEL_BYTES) };
    if name.len() > limit {
        Err(CommandError::new(format!("ERR a {what} may have at most {limit} bytes")))
    } else {
        Ok(())
    }
}

/// Refuses what the connection's state does not allow, before the request is run or queued.
pub fn check_mode(client: &ClientState, in_transaction: bool, request: Request<'_>) -> Outcome {
    let Command { name, allowed, .. } = request.command;
    if in_transaction && !allowed.in_transaction {
        return Err(CommandError::NOT_IN_TRANSACTION);
    }
    if client.only_listens() && !allowed.while_subscribed {
        return Err(CommandError::new(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in \
             this context"
        )));
    }
    Ok(())
}

pub fn subscribe(caller: &mut Caller, request: Request) -> Outcome {
    let (kind, names) = (kind_of(request), request.args_from(1));
    names.clone().try_for_each(|name| check_name(kind, name))?;
    caller.client.unconfirmed.topics = true;
    let subscriber = caller.client.subscriber(&caller.node.messages);
    subscriber.check_room(kind, names.clone()).map_err(|error| CommandError::new(error.to_string()))?;
    for name in names {
        subscriber.subscribe(kind, name);
        push(&mut caller.reply, 3).bulk(request.command.name).bulk(name).integer(subscriber.count(kind));
    }
    Ok(())
}

pub fn unsubscribe(caller: &mut Caller, request: Request) -> Outcome {
    caller.client.unconfirmed.topics = true;
    let (kind, subscriber) = (kind_of(request), caller.client.subscriber(&caller.node.messages));
    let all: Vec<Name> = subscriber.names(kind).iter().take_while(|_| request.words() == 1).cloned().collect();
    if all.is_empty() && request.words() == 1 {
        push(&mut caller.reply, 3).bulk(request.command.name).null().integer(subscriber.count(kind));
    }
    for name in request.args_from(1).chain(all.iter().map(|name| &name[..])) {
        subscriber.unsubscribe(kind, name);
        push(&mut caller.reply, 3).bulk(request.command.name).bulk(name).integer(subscriber.count(kind));
    }
    subscriber.drop_unwanted();
    if subscriber.is_empty() {
        caller.client.subscriber = None;
    }
    Ok(())
}

fn message(broker: &Broker, request: Request<'_>) -> Result<Message, CommandError> {
    check_name(Kind::Channel, request.arg(1))?;
    if request.arg(2).len() > broker.max_message_bytes() {
        return Err(CommandError::new(format!("ERR a message may have at most {} bytes", broker.max_message_bytes())));
    }
    Ok(Message::new(kind_of(request), request.arg(1), request.arg(2)))
}

pub fn publish(caller: &mut Caller, request: Request) -> Outcome {
    let broker = &caller.node.messages;
    caller.reply.integer(broker.publish(message(broker, request)?, &mut caller.client.unconfirmed.receipts));
    Ok(())
}

/// `PUBLISH` or `SPUBLISH` in a script. The message goes out if and when the script's writes are committed.
pub fn publish_on_commit(cx: &mut Context, request: Request) -> Outcome {
    let broker = cx.node.messages();
    let (message, journal) = (message(broker, request)?, cx.txn.journal_mut());
    if journal.message_bytes() > broker.max_message_bytes() {
        let limit = broker.max_message_bytes();
        return Err(CommandError::new(format!("ERR a script may publish at most {limit} bytes")));
    }
    cx.reply.integer(broker.receivers(message.kind, &message.channel));
    journal.post(message);
    journal.has_published = true;
    Ok(())
}

pub fn pubsub(caller: &mut Caller, request: Request) -> Outcome {
    // A cluster client asks every node and adds up the answers.
    let scope = if caller.client.entry.port == Port::Cluster { Scope::Node } else { Scope::Cache };
    describe_topics(&caller.node.messages, scope, &caller.client.user, request, &mut caller.reply)
}

pub(super) fn describe_topics(
    broker: &Broker,
    scope: Scope,
    user: &Limited,
    request: Request,
    reply: &mut Reply<'_>,
) -> Outcome {
    let subcommand = request.keyword(1);
    let kind = if subcommand.as_bytes().starts_with(b"SHARD") { Kind::ShardChannel } else { Kind::Channel };
    match (subcommand.as_bytes(), request.words()) {
        (b"CHANNELS" | b"SHARDCHANNELS", 2 | 3) => {
            let pattern = request.args_from(2).next().unwrap_or(b"*");
            check_name(Kind::Pattern, pattern)?;
            let mut channels = broker.topics(kind, scope);
            channels.retain(|channel| {
                glob::matches(pattern, channel) && user.as_ref().is_none_or(|it| it.may_know_channel(channel))
            });
            reply.bulks(&channels);
        }
        (b"NUMSUB" | b"SHARDNUMSUB", words) => {
            reply.array(2 * (words - 2));
            for channel in request.args_from(2) {
                reply.bulk(channel).integer(broker.subscribers(kind, channel, scope));
            }
        }
        (b"NUMPAT", 2) => _ = reply.integer(broker.topics(Kind::Pattern, scope).len()),
        _ => return Err(CommandError::subcommand("PUBSUB", request.arg(1))),
    }
    Ok(())
}
