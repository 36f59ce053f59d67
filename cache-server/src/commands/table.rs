//! Every command that the server knows.

use std::sync::LazyLock;

use foldhash::HashMap;
use ringcache_store::PutError;

use super::{
    Access::{self, Claim, Overwrite, Read, Write},
    Action::{self, Connection, Data},
    Command, CommandError, Flow, Keys,
    Keys::{AfterSubcommand, One, Slots, Two},
    Merge, Origin, Request, Survey, Whole, client, cluster, connection,
    error::quoted,
    expiry, info, internal, introspection, keys, leases, numbers, strings,
};

const fn row(
    name: &'static str,
    arity: i8,
    access: Access,
    keys: Keys,
    action: Action,
    summary: &'static str,
) -> Command {
    Command { name, arity, access, keys, action, summary }
}

const fn keyless(name: &'static str, arity: i8, action: Action, summary: &'static str) -> Command {
    row(name, arity, Access::None, Keys::None, action, summary)
}

const fn whole(name: &'static str, arity: i8, access: Access, what: Whole, summary: &'static str) -> Command {
    row(name, arity, access, Keys::None, Action::Whole(what), summary)
}

const fn each(step: u8, merge: Merge) -> Keys {
    Keys::Many { step, merge: Some(merge) }
}

const fn together(step: u8) -> Keys {
    Keys::Many { step, merge: None }
}

#[rustfmt::skip]
pub static COMMANDS: &[Command] = &[
    row("get", 2, Read, One, Data(strings::get), "Reads a value."),
    row("set", -3, Overwrite, One, Data(strings::set), "Stores a value. Takes EX, PX, EXAT, PXAT, KEEPTTL, NX, XX and GET."),
    row("setex", 4, Overwrite, One, Data(strings::setex), "Stores a value for some seconds."),
    row("psetex", 4, Overwrite, One, Data(strings::psetex), "Stores a value for some milliseconds."),
    row("setnx", 3, Write, One, Data(strings::msetnx), "Stores a value unless the key is there."),
    row("getset", 3, Write, One, Data(strings::getset), "Stores a value and gives back the old one."),
    row("getdel", 2, Write, One, Data(strings::getdel), "Reads a value and deletes it."),
    row("getex", -2, Write, One, Data(strings::getex), "Reads a value and changes its deadline."),
    row("mget", -2, Read, each(1, Merge::List), Data(strings::mget), "Reads several values."),
    row("mset", -3, Overwrite, each(2, Merge::Ok), Data(strings::mset), "Stores several values."),
    row("msetnx", -3, Write, together(2), Data(strings::msetnx), "Stores several values unless one of the keys is there."),
    row("append", 3, Write, One, Data(strings::append), "Adds bytes to the end of a value."),
    row("strlen", 2, Read, One, Data(strings::strlen), "Gives the length of a value."),
    row("getrange", 4, Read, One, Data(strings::getrange), "Reads part of a value."),
    row("setrange", 4, Overwrite, One, Data(strings::setrange), "Overwrites part of a value."),
    row("incr", 2, Write, One, Data(numbers::incr), "Adds one."),
    row("decr", 2, Write, One, Data(numbers::decr), "Subtracts one."),
    row("incrby", 3, Write, One, Data(numbers::incrby), "Adds an integer."),
    row("decrby", 3, Write, One, Data(numbers::decrby), "Subtracts an integer."),
    row("incrbyfloat", 3, Write, One, Data(numbers::incrbyfloat), "Adds a decimal number."),

    row("del", -2, Overwrite, each(1, Merge::Sum), Data(keys::del), "Deletes keys."),
    row("unlink", -2, Overwrite, each(1, Merge::Sum), Data(keys::del), "The same as DEL."),
    row("exists", -2, Read, each(1, Merge::Sum), Data(keys::exists), "Counts the keys that are there."),
    row("touch", -2, Read, each(1, Merge::Sum), Data(keys::touch), "Marks keys as recently used."),
    row("type", 2, Read, One, Data(keys::kind), "Gives the type of a value."),
    row("rename", 3, Write, Two, Data(keys::rename), "Moves a value to another key."),
    row("renamenx", 3, Write, Two, Data(keys::renamenx), "Moves a value to a key that is not there."),
    row("copy", -3, Write, Two, Data(keys::copy), "Copies a value to another key. Takes REPLACE and DB 0."),
    row("memory", -2, Read, AfterSubcommand, Data(keys::memory), "USAGE gives the bytes that a key counts for."),
    row("expire", -3, Overwrite, One, Data(expiry::expire), "Sets the seconds to live. Takes NX, XX, GT and LT."),
    row("pexpire", -3, Overwrite, One, Data(expiry::pexpire), "Sets the milliseconds to live."),
    row("expireat", -3, Overwrite, One, Data(expiry::expireat), "Sets the deadline in Unix seconds."),
    row("pexpireat", -3, Overwrite, One, Data(expiry::pexpireat), "Sets the deadline in Unix milliseconds."),
    row("persist", 2, Write, One, Data(expiry::persist), "Removes the deadline."),
    row("ttl", 2, Read, One, Data(expiry::ttl), "Gives the seconds left."),
    row("pttl", 2, Read, One, Data(expiry::pttl), "Gives the milliseconds left."),
    row("expiretime", 2, Read, One, Data(expiry::expiretime), "Gives the deadline in Unix seconds."),
    row("pexpiretime", 2, Read, One, Data(expiry::pexpiretime), "Gives the deadline in Unix milliseconds."),

    row("lease.get", -2, Claim, One, Data(leases::get), "Reads a value, or gives one caller a token to fill it. Takes FOR, STALE and WAIT."),
    row("lease.set", -4, Overwrite, One, Data(leases::set), "Stores a value if the token still holds. Takes EX and PX."),
    row("lease.drop", 3, Claim, One, Data(leases::drop), "Gives a token back."),
    row("lease.stale", 3, Overwrite, One, Data(leases::stale), "Voids the token, and leaves the value at most some milliseconds to live."),

    whole("dbsize", 1, Read, Whole::Size, "Counts all keys."),
    whole("keys", 2, Read, Whole::Keys, "Lists the keys that match a pattern."),
    whole("scan", -2, Read, Whole::Scan, "Lists keys a page at a time. Takes MATCH, COUNT and TYPE."),
    whole("randomkey", 1, Read, Whole::RandomKey, "Gives some key."),
    whole("flushdb", -1, Overwrite, Whole::Flush, "Deletes all keys."),
    whole("flushall", -1, Overwrite, Whole::Flush, "The same as FLUSHDB."),

    keyless("multi", 1, Action::Flow(Flow::Multi), "Begins a transaction."),
    keyless("exec", 1, Action::Flow(Flow::Exec), "Runs a transaction, atomically in each shard."),
    keyless("discard", 1, Action::Flow(Flow::Discard), "Drops a transaction."),
    row("watch", -2, Access::None, together(1), Action::Flow(Flow::Watch), "Makes the next transaction depend on keys staying unchanged."),
    keyless("unwatch", 1, Action::Flow(Flow::Unwatch), "Forgets the watched keys."),
    keyless("wait", 3, Action::Flow(Flow::Wait), "Waits until replicas have this connection's writes."),
    keyless("quit", -1, Action::Flow(Flow::Quit), "Closes the connection."),
    keyless("reset", 1, Action::Flow(Flow::Reset), "Returns the connection to its first state."),

    keyless("hello", -1, Connection(connection::hello), "Chooses RESP2 or RESP3. Takes AUTH and SETNAME."),
    keyless("auth", -2, Connection(connection::auth), "Gives the password."),
    keyless("ping", -1, Connection(connection::ping), "Answers PONG."),
    keyless("echo", 2, Connection(connection::echo), "Answers with its argument."),
    keyless("select", 2, Connection(connection::select), "Accepts database 0."),
    keyless("time", 1, Connection(connection::time), "Gives the node's time."),
    keyless("client", -2, Connection(client::client), "ID, SETNAME, GETNAME, SETINFO, INFO, LIST, TRACKING, CACHING and TRACKINGINFO."),
    keyless("command", -1, Connection(introspection::command), "Describes commands. Also COUNT, LIST, INFO, DOCS and GETKEYS."),
    keyless("config", -2, Connection(introspection::config), "GET reads settings."),
    keyless("slowlog", -2, Connection(introspection::slowlog), "GET, LEN and RESET, for this node."),
    keyless("info", -1, Connection(info::info), "Describes this node."),
    keyless("role", 1, Connection(info::role), "Gives this node's role."),
    keyless("ring.hotkeys", -1, Action::Survey(Survey::HotKeys), "Lists the most requested keys with their rates. Takes COUNT and NODE."),
    keyless("ring.usage", 1, Action::Survey(Survey::Usage), "Gives the whole cache's bytes, their limit, its keys, and their limit or 0."),
    keyless("cluster", -2, Connection(cluster::cluster), "SLOTS, SHARDS, NODES, INFO, MYID and KEYSLOT, on the cluster port."),
    keyless("readonly", 1, Connection(cluster::readonly), "Allows reads from a replica, on the cluster port."),
    keyless("readwrite", 1, Connection(cluster::readwrite), "Undoes READONLY."),
];

#[rustfmt::skip]
static INTERNAL: &[Command] = &[
    row(internal::COUNT, 2, Read, Slots, Data(internal::count), ""),
    row(internal::CLEAR, 2, Overwrite, Slots, Data(internal::clear), ""),
    row(internal::SCAN, 4, Read, Slots, Data(internal::scan), ""),
    row(internal::RANDOM, 2, Read, Slots, Data(internal::random), ""),
    row(internal::ACKS, 4, Read, Slots, Data(internal::acks), ""),
    row(internal::WATCH, 2, Read, One, Data(internal::watch), ""),
    row(internal::CHECK, 3, Read, One, Data(internal::check), ""),
];

static UNKNOWN: Command = keyless("unknown", -1, Action::Refuse(unknown), "");
static WRONG_ARITY: Command = keyless("unknown", -1, Action::Refuse(wrong_arity), "");
pub static KEY_TOO_LONG: Command = keyless("unknown", -1, Action::Refuse(|_| PutError::KeyTooLong.into()), "");

fn unknown(request: Request<'_>) -> CommandError {
    let arguments: String = request.args_from(1).take(3).map(|word| format!("'{}' ", quoted(word))).collect();
    CommandError::new(format!(
        "ERR unknown command '{}', with args beginning with: {arguments}",
        quoted(request.arg(0))
    ))
}

fn wrong_arity(request: Request<'_>) -> CommandError {
    CommandError::arity(&quoted(request.arg(0)).to_lowercase())
}

/// A name in lower case and its length, as one number.
#[inline]
fn fold(name: &[u8]) -> Option<u128> {
    let letters = name.iter().take(15).fold(0, |word, byte| word << 8 | u128::from(byte.to_ascii_lowercase()));
    (name.len() <= 15).then_some(letters << 8 | name.len() as u128)
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static INDEX: LazyLock<HashMap<Option<u128>, &Command>> =
        LazyLock::new(|| COMMANDS.iter().map(|command| (fold(command.name.as_bytes()), command)).collect());
    INDEX.get(&fold(name)).copied()
}

/// The command for a request of this many words. It is a refusal if there is none.
#[inline]
pub fn lookup(name: &[u8], words: usize, origin: Origin) -> &'static Command {
    let internal = || INTERNAL.iter().find(|command| origin == Origin::Node && command.name.as_bytes() == name);
    let Some(command) = find(name).or_else(internal) else { return &UNKNOWN };
    let least = usize::from(command.arity.unsigned_abs());
    if words < least || command.arity > 0 && words > least { &WRONG_ARITY } else { command }
}
