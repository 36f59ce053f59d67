//! The `redis` table.

use std::rc::Rc;

use mlua::{BorrowedBytes, Result, Value};
use scoped_tls_hkt::scoped_thread_local;
use smallvec::SmallVec;

use super::RunState;
use crate::{
    Digest, Host, Stop,
    arguments::{Call, Library, as_number},
    number,
    raise::{self, error_table},
    reply_from_lua::without_line_end,
    reply_to_lua::ReplyReader,
    running::outside_script,
};

const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_04_00),
];
const MAX_LOG_BYTES: usize = 1024;
const KEPT_REPLY_BYTES: usize = 8 << 10;
/// A command of up to this many words needs no allocation for their list.
const USUAL_WORDS: usize = 6;
/// The shortest replies, of three or four bytes, become a table with one field.
const MAX_LUA_BYTES_PER_REPLY_BYTE: usize = 64;
const NO_COMMAND: &str = "ERR Please specify at least one argument for this redis lib call";
const BAD_WORD: &str = "ERR Lua redis lib command arguments must be strings or integers";
const BAD_REPLY_ARGUMENT: &[u8] = b"ERR wrong number or type of arguments";

// Binding the functions to each run's host would cost more than the rest of a short script.
scoped_thread_local!(static mut HOST: for<'h> &'h mut (dyn Host + 'h));

/// Lends a host to the scripts that `run` starts on this thread.
pub fn with_host<T>(host: &mut dyn Host, run: impl FnOnce() -> T) -> T {
    HOST.set(host, run)
}

pub fn fill(redis: &Library, state: &Rc<RunState>) -> Result<()> {
    CONSTANTS.into_iter().try_for_each(|(name, value)| redis.table.raw_set(name, value))?;
    redis.table.raw_set("REDIS_VERSION", "7.4.0")?;
    let (raising, returning) = (Rc::clone(state), Rc::clone(state));
    redis.add("call", move |call| command(call, &raising)?.map_err(raise::reply))?;
    redis.add("pcall", move |call| command(call, &returning)?.or_else(|text| error_table(call.lua, &text)))?;
    redis.add("log", log)?;
    redis.add("acl_check_cmd", may_run)?;
    redis.add("sha1hex", |call| {
        require(call.count() == 1, "ERR wrong number of arguments")?;
        let text = call.lua.coerce_string(call.value(1).clone())?.map(|text| text.as_bytes());
        let text = text.as_deref().unwrap_or_default();
        call.meter.spend(text.len())?;
        call.lua.create_string(Digest::of(text).as_bytes())
    })?;
    redis.add("error_reply", |call| match call.value(1) {
        Value::String(text) if call.count() == 1 => {
            let text = text.as_bytes();
            let text = text.strip_prefix(b"-").unwrap_or(&text);
            let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
            error_table(call.lua, &[code, without_line_end(text)].concat())
        }
        _ => error_table(call.lua, BAD_REPLY_ARGUMENT),
    })?;
    redis.add("status_reply", |call| match call.value(1) {
        Value::String(text) if call.count() == 1 => call.lua.create_table_from([("ok", text)]).map(Value::Table),
        _ => error_table(call.lua, BAD_REPLY_ARGUMENT),
    })?;
    let state = Rc::clone(state);
    redis.add("setresp", move |call| {
        require(call.count() == 1, "ERR redis.setresp() requires one argument.")?;
        let version = call.integer(1).unwrap_or(0);
        require(matches!(version, 2 | 3), "ERR RESP version must be 2 or 3.")?;
        state.resp3.set(version == 3);
        Ok(())
    })?;
    // A replica is always an exact copy, so the choice is checked and has no effect.
    redis.add("set_repl", |call| {
        require(call.count() == 1, "ERR redis.set_repl() requires one argument.")?;
        let known = (0..=3).contains(&call.integer(1).unwrap_or(0));
        require(known, "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
    })?;
    redis.add("replicate_commands", |_| Ok(true))?;
    // This is what they do in Redis outside its debugger.
    redis.add("breakpoint", |_| Ok(false))?;
    redis.add("debug", |_| Ok(()))
}

fn require(condition: bool, error: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(raise::reply(error)) }
}

enum Word {
    Text(BorrowedBytes),
    Number(String),
}

fn read_words(call: &Call, words: &mut SmallVec<[Word; USUAL_WORDS]>) -> std::result::Result<(), &'static str> {
    for value in &call.values {
        words.push(match value {
            Value::String(text) => Word::Text(text.as_bytes()),
            other => Word::Number(number::shortest(as_number(other).ok_or(BAD_WORD)?)),
        });
    }
    if words.is_empty() { Err(NO_COMMAND) } else { Ok(()) }
}

impl Word {
    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Number(text) => text.as_bytes(),
        }
    }
}

/// Gives the command's reply, or the text of its error.
fn command(call: &Call, state: &RunState) -> Result<std::result::Result<Value, Vec<u8>>> {
    let Call { lua, meter, .. } = *call;
    // A command can take long, which counting instructions would not notice. Before the first, none has.
    if state.has_called.replace(true) || meter.stopped().is_some() {
        meter.check()?;
    }
    let mut words = SmallVec::new();
    if let Err(text) = read_words(call, &mut words) {
        return Ok(Err(text.into()));
    }
    let words: SmallVec<[&[u8]; USUAL_WORDS]> = words.iter().map(Word::as_bytes).collect();
    meter.admit(words.iter().map(|word| word.len()).sum())?;
    let mut reply = state.reply.take();
    reply.clear();
    let called = outside_script(|| HOST.with(|host| host.call(&words, state.resp3.get(), &mut reply)));
    called.map_err(|_| meter.stop(Stop::Halted))?;
    meter.relieve(lua)?;
    let outcome = match reply.strip_prefix(b"-") {
        Some(text) => Ok(Err(without_line_end(text).into())),
        None => {
            let most_bytes = reply.len().saturating_mul(MAX_LUA_BYTES_PER_REPLY_BYTE);
            meter.allocating(lua, most_bytes, || ReplyReader { lua, meter, rest: &reply }.read()).map(Ok)
        }
    };
    if reply.capacity() <= KEPT_REPLY_BYTES {
        state.reply.set(reply);
    }
    outcome
}

fn log(call: &Call) -> Result<Value> {
    call.meter.check()?;
    require(call.count() >= 2, "ERR redis.log() requires two arguments or more.")?;
    let level = call.integer(1).map_err(|_| raise::reply("ERR First argument must be a number (log level)."))?;
    require((0..=3).contains(&level), "ERR Invalid log level.")?;
    let mut message = Vec::new();
    for value in call.values.iter().skip(1) {
        let Some(text) = call.lua.coerce_string(value.clone())? else { continue };
        let (text, gap) = (text.as_bytes(), (!message.is_empty()).then_some(&b' '));
        message.extend(gap.into_iter().chain(text.iter()).take(MAX_LOG_BYTES - message.len()));
    }
    HOST.with(|host| host.log(level as u8, &message));
    Ok(Value::Nil)
}

/// There is one user, who may run every command.
fn may_run(call: &Call) -> Result<Value> {
    let mut words = SmallVec::new();
    read_words(call, &mut words).map_err(raise::reply)?;
    let known = HOST.with(|host| host.knows(words[0].as_bytes()));
    require(known, "ERR Invalid command passed to redis.acl_check_cmd()").map(|()| Value::Boolean(true))
}
