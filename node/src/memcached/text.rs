//! The text protocol's commands on items, and their replies.

use std::str::FromStr;

use super::operation::{
    Action, Arithmetic, Delete, Dialect, Expiry, Get, Item, Operation, Status, Store, StoreMode, Words,
};

pub const END: &[u8] = b"END\r\n";
pub(super) const UNKNOWN: &str = "ERROR";
pub(super) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub(super) const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_DELETE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";
/// memcached reads a length as a 32-bit signed number, with two added for the end of the line.
const MAX_STATED_BYTES: usize = i32::MAX as usize - 2;

#[inline]
pub(super) fn tokens(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    line.split(|&byte| byte == b' ').filter(|token| !token.is_empty())
}

#[inline]
pub fn number<N: FromStr>(token: &[u8]) -> Option<N> {
    str::from_utf8(token).ok()?.parse().ok()
}

pub(super) fn length(token: &[u8]) -> Option<usize> {
    number(token).filter(|&len| len <= MAX_STATED_BYTES)
}

pub(super) fn is_quiet(arguments: &[u8]) -> bool {
    tokens(arguments).next_back() == Some(b"noreply")
}

/// Whether a block of data follows the command's line.
pub(super) fn has_data(verb: &[u8]) -> bool {
    matches!(verb, b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" | b"ms")
}

pub(super) fn operation<'a>(verb: &[u8], arguments: &[u8]) -> Result<Operation<'a>, &'static str> {
    let (mut all, mut rest) = ([&b""[..]; 6], tokens(arguments));
    let count = all.iter_mut().zip(&mut rest).map(|(place, token)| *place = token).count();
    let expiry = |token| number(token).map(Expiry).ok_or(BAD_EXPIRY);
    let get = |touch| Action::Get(Get { wants_value: true, wants_cas: verb.ends_with(b"s"), touch, ..Get::default() });
    let store = |mode, expected_cas| {
        let (flags, expiry, len) = (number(all[0])?, Expiry(number(all[1])?), length(all[2])?);
        Some(Action::Store(Store { mode, len, flags, expiry, expected_cas, ..Store::default() }))
    };
    let action = match (verb, &all[..count]) {
        (b"get" | b"gets", []) => get(None),
        (b"gat" | b"gats", [time]) => get(Some(expiry(time)?)),
        (b"touch", [time] | [time, _]) => Action::Get(Get { touch: Some(expiry(time)?), ..Get::default() }),
        (b"set", [_, _, _] | [_, _, _, _]) => store(StoreMode::Set, None).ok_or(BAD_FORMAT)?,
        (b"add", [_, _, _] | [_, _, _, _]) => store(StoreMode::Add, None).ok_or(BAD_FORMAT)?,
        (b"replace", [_, _, _] | [_, _, _, _]) => store(StoreMode::Replace, None).ok_or(BAD_FORMAT)?,
        (b"append", [_, _, _] | [_, _, _, _]) => store(StoreMode::Append, None).ok_or(BAD_FORMAT)?,
        (b"prepend", [_, _, _] | [_, _, _, _]) => store(StoreMode::Prepend, None).ok_or(BAD_FORMAT)?,
        (b"cas", [_, _, _, cas] | [_, _, _, cas, _]) => {
            number(cas).and_then(|cas| store(StoreMode::Set, Some(cas))).ok_or(BAD_FORMAT)?
        }
        (b"delete", [] | [b"0" | b"noreply"] | [b"0", b"noreply"]) => Action::Delete(Delete::default()),
        (b"delete", [_] | [_, _]) => return Err(BAD_DELETE),
        (b"incr" | b"decr", [delta] | [delta, _]) => {
            let delta = number(delta).ok_or("CLIENT_ERROR invalid numeric delta argument")?;
            Action::Arithmetic(Arithmetic { delta, subtracts: verb == b"decr", ..Arithmetic::default() })
        }
        _ => return Err(UNKNOWN),
    };
    let is_quiet = all[..count].last() == Some(&&b"noreply"[..]);
    Ok(Operation { action, chosen_cas: None, dialect: Dialect::Text { is_quiet } })
}

#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, prefix: &[u8], number: impl itoa::Integer) {
    out.extend_from_slice(prefix);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub(super) fn put_line(out: &mut Vec<u8>, line: &str) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// What comes before the value in the reply to a retrieval.
#[inline]
pub fn write_value_line(out: &mut Vec<u8>, key: &[u8], flags: u32, len: usize, cas: Option<u64>) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    put_number(out, b" ", flags);
    put_number(out, b" ", len);
    cas.into_iter().for_each(|cas| put_number(out, b" ", cas));
    out.extend_from_slice(b"\r\n");
}

/// Writes the line of a status that is an error, which the meta protocol has too. Returns whether it was one.
pub(super) fn write_error(out: &mut Vec<u8>, status: Status<'_>) -> bool {
    match status {
        Status::NotNumeric => put_line(out, "CLIENT_ERROR cannot increment or decrement non-numeric value"),
        Status::TooLarge => put_line(out, "SERVER_ERROR object too large for cache"),
        Status::NoMemory => put_line(out, "SERVER_ERROR out of memory storing object"),
        Status::Failed(reason) => put_line(out, &format!("SERVER_ERROR {}", reason.replace(['\r', '\n'], " "))),
        Status::Done | Status::Missing | Status::NotStored | Status::Changed => return false,
    }
    true
}

pub(super) fn write(out: &mut Vec<u8>, action: Action, words: Words<'_>, status: Status<'_>, item: &Item) {
    let line = match (action, status) {
        (Action::Get(Get { wants_value: true, wants_cas, .. }), Status::Done) => {
            return write_value_line(out, words.key, item.flags, item.len, wants_cas.then_some(item.cas));
        }
        // An error would end the reply for the client, which would then be out of step with the other keys' values.
        (Action::Get(Get { wants_value: true, .. }), _) if words.data.is_empty() => return,
        _ if write_error(out, status) => return,
        (Action::Get(Get { wants_value: true, .. }), _) => "END",
        (Action::Get(_), Status::Done) => "TOUCHED",
        (Action::Store(_), Status::Done) => "STORED",
        (Action::Delete(_), Status::Done) => "DELETED",
        (Action::Arithmetic(_), Status::Done) => &item.number.to_string(),
        (_, Status::Changed) => "EXISTS",
        (_, Status::NotStored) => "NOT_STORED",
        _ => "NOT_FOUND",
    };
    put_line(out, line);
}
