//! The binary protocol. Numbers are big-endian.
//!
//! ```text
//! magic:u8  opcode:u8  key length:u16  extras length:u8  0:u8  status:u16  body length:u32  opaque:u32  cas:u64
//! then the body: extras, key, value
//! ```

use bytes::{Buf, BufMut};

use super::{
    MAX_KEY_BYTES,
    operation::{Action, Arithmetic, Delete, Dialect, Expiry, Get, Item, Operation, Status, Store, StoreMode},
};

pub(super) const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
pub(super) const HEADER_BYTES: usize = 24;
/// The expiry with which arithmetic does not store a missing item.
const NO_INITIAL: u32 = u32::MAX;

/// A response's status, and the text that goes with it.
pub(super) type Code<'a> = (u16, &'a str);

pub(super) const OK: Code = (0, "");
pub(super) const NOT_FOUND: Code = (1, "Not found");
const EXISTS: Code = (2, "Data exists for key.");
pub(super) const INVALID: Code = (4, "Invalid arguments");
pub(super) const AUTH_FAILED: Code = (0x20, "Auth failure.");
pub(super) const UNKNOWN: Code = (0x81, "Unknown command");
pub(super) const TEMPORARY_FAILURE: u16 = 0x86;

/// What a request asks for. Many have a second opcode, with which the usual outcome gets no response.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Command {
    Get { touches: bool, with_key: bool },
    Touch,
    Store(StoreMode),
    Delete,
    Arithmetic { subtracts: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stats,
    Verbosity,
    Mechanisms,
    Login,
}

/// The command of an opcode, and whether it is the quiet one.
fn command(opcode: u8) -> Option<(Command, bool)> {
    let command = match opcode {
        0x00 | 0x09 => Command::Get { touches: false, with_key: false },
        0x0c | 0x0d => Command::Get { touches: false, with_key: true },
        0x1d | 0x1e => Command::Get { touches: true, with_key: false },
        0x23 | 0x24 => Command::Get { touches: true, with_key: true },
        0x1c => Command::Touch,
        0x01 | 0x11 => Command::Store(StoreMode::Set),
        0x02 | 0x12 => Command::Store(StoreMode::Add),
        0x03 | 0x13 => Command::Store(StoreMode::Replace),
        0x0e | 0x19 => Command::Store(StoreMode::Append),
        0x0f | 0x1a => Command::Store(StoreMode::Prepend),
        0x04 | 0x14 => Command::Delete,
        0x05 | 0x15 => Command::Arithmetic { subtracts: false },
        0x06 | 0x16 => Command::Arithmetic { subtracts: true },
        0x07 | 0x17 => Command::Quit,
        0x08 | 0x18 => Command::Flush,
        0x0a => Command::Noop,
        0x0b => Command::Version,
        0x10 => Command::Stats,
        0x1b => Command::Verbosity,
        0x20 => Command::Mechanisms,
        0x21 | 0x22 => Command::Login,
        _ => return None,
    };
    Some((command, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
}

/// A request's first bytes.
#[derive(Clone, Copy)]
pub(super) struct Header {
    /// `None` for an unknown opcode.
    pub command: Option<Command>,
    pub echo: Echo,
    pub extras_bytes: usize,
    pub key_bytes: usize,
    pub body_bytes: usize,
    cas: u64,
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_BYTES]) -> Self {
        let (opcode, mut rest, command) = (bytes[1], &bytes[2..], command(bytes[1]));
        let (key_bytes, extras_bytes, _, _) =
            (rest.get_u16().into(), rest.get_u8().into(), rest.get_u8(), rest.get_u16());
        let (body_bytes, opaque, cas) = (rest.get_u32() as usize, rest.get_u32(), rest.get_u64());
        let echo = Echo { opcode, opaque, is_quiet: command.is_some_and(|(_, is_quiet)| is_quiet) };
        Self { command: command.map(|(command, _)| command), echo, extras_bytes, key_bytes, body_bytes, cas }
    }

    /// `None` if the lengths do not add up, or are not those of the command.
    pub fn value_bytes(&self) -> Option<usize> {
        let value_bytes = self.body_bytes.checked_sub(self.extras_bytes + self.key_bytes)?;
        let fits = match (self.command, self.extras_bytes, self.key_bytes, value_bytes) {
            (_, _, key_bytes, _) if key_bytes > MAX_KEY_BYTES => false,
            (Some(Command::Store(StoreMode::Append | StoreMode::Prepend)), extras, 1.., _) => extras == 0,
            (Some(Command::Store(_)), 8, 1.., _) | (Some(Command::Login), 0, 1.., _) | (None, ..) => true,
            (Some(Command::Get { touches: false, .. } | Command::Delete), 0, 1.., 0) => true,
            (Some(Command::Get { touches: true, .. } | Command::Touch), 4, 1.., 0) => true,
            (Some(Command::Arithmetic { .. }), 20, 1.., 0) | (Some(Command::Stats), 0, _, 0) => true,
            (Some(Command::Flush | Command::Verbosity), 0 | 4, 0, 0) => true,
            (Some(Command::Quit | Command::Noop | Command::Version | Command::Mechanisms), 0, 0, 0) => true,
            _ => false,
        };
        fits.then_some(value_bytes)
    }
}

/// `head` is a request's header and extras. It is `None` unless they are of an operation on an item.
pub(super) fn operation<'a>(head: &[u8]) -> Option<Operation<'a>> {
    let (header, mut extras) = head.split_first_chunk()?;
    let header = Header::parse(header);
    let (len, expected_cas) = (header.value_bytes()?, Some(header.cas).filter(|&cas| cas != 0));
    let expiry = |seconds: u32| Expiry(seconds.into());
    let action = match header.command? {
        command @ (Command::Get { .. } | Command::Touch) => {
            let touch = extras.try_get_u32().ok().map(expiry);
            Action::Get(Get { wants_value: command != Command::Touch, wants_cas: true, touch, ..Get::default() })
        }
        Command::Store(mode) => {
            let (flags, seconds) = (extras.try_get_u32().unwrap_or(0), extras.try_get_u32().unwrap_or(0));
            let mode = if expected_cas.is_some() && mode == StoreMode::Add { StoreMode::Set } else { mode };
            Action::Store(Store { mode, len, flags, expiry: expiry(seconds), expected_cas, ..Store::default() })
        }
        Command::Delete => Action::Delete(Delete { expected_cas, ..Delete::default() }),
        Command::Arithmetic { subtracts } => {
            let (delta, initial, seconds) =
                (extras.try_get_u64().ok()?, extras.try_get_u64().ok()?, extras.try_get_u32().ok()?);
            let initial = (seconds != NO_INITIAL).then_some((initial, expiry(seconds)));
            Action::Arithmetic(Arithmetic { delta, subtracts, expected_cas, initial, touch: None })
        }
        _ => return None,
    };
    Some(Operation { action, chosen_cas: None, dialect: Dialect::Binary(header.echo) })
}

/// What a response repeats of its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Echo {
    opcode: u8,
    opaque: u32,
    pub is_quiet: bool,
}

impl Echo {
    /// Writes a response up to its value.
    fn begin(self, out: &mut Vec<u8>, status: u16, cas: u64, [extras, key]: [&[u8]; 2], value_bytes: usize) {
        out.extend([RESPONSE, self.opcode]);
        out.put_u16(key.len() as u16);
        out.extend([extras.len() as u8, 0]);
        out.put_u16(status);
        out.put_u32((extras.len() + key.len() + value_bytes) as u32);
        out.put_u32(self.opaque);
        out.put_u64(cas);
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
    }

    pub fn say(self, out: &mut Vec<u8>, key: &[u8], (status, text): Code<'_>) {
        self.begin(out, status, 0, [&[], key], text.len());
        out.extend_from_slice(text.as_bytes());
    }

    pub fn write(self, out: &mut Vec<u8>, action: Action, key: &[u8], status: Status<'_>, item: &Item) {
        let with_key = matches!(command(self.opcode), Some((Command::Get { with_key: true, .. }, _)));
        let code = match (action, status) {
            (Action::Get(Get { wants_value, .. }), Status::Done) => {
                let (key, value_bytes) = (if with_key { key } else { &[] }, if wants_value { item.len } else { 0 });
                return self.begin(out, OK.0, item.cas, [&item.flags.to_be_bytes(), key], value_bytes);
            }
            (Action::Get(_), Status::Missing) | (_, Status::Done) if self.is_quiet => return,
            (Action::Get(_), Status::Missing) if with_key => return self.say(out, key, (NOT_FOUND.0, "")),
            (Action::Arithmetic(_), Status::Done) => {
                self.begin(out, OK.0, item.cas, [&[], &[]], size_of::<u64>());
                return out.put_u64(item.number);
            }
            (_, Status::Done) => return self.begin(out, OK.0, item.cas, [&[], &[]], 0),
            (Action::Store(Store { mode: StoreMode::Add, .. }), Status::NotStored) | (_, Status::Changed) => EXISTS,
            (Action::Store(Store { mode: StoreMode::Replace, .. }), Status::NotStored) | (_, Status::Missing) => {
                NOT_FOUND
            }
            (_, Status::NotStored) => (5, "Not stored."),
            (_, Status::TooLarge) => (3, "Too large."),
            (_, Status::NotNumeric) => (6, "Non-numeric server-side value for incr or decr"),
            (_, Status::NoMemory) => (0x82, "Out of memory allocating item"),
            (_, Status::Failed(reason)) => (TEMPORARY_FAILURE, reason),
        };
        self.say(out, &[], code);
    }
}
