//! The meta protocol: `mg`, `ms`, `md`, `ma` and `me`. Each flag is a letter, which may be followed by a token.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    operation::{Action, Arithmetic, Delete, Dialect, Expiry, Get, Item, Lease, Operation, Status, Store, StoreMode},
    text::{self, BAD_FORMAT, UNKNOWN, number, put_line, put_number, tokens},
};

const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
const MAX_OPAQUE_BYTES: usize = 32;

/// What the flags of a request say. As in memcached, every command reads all of them, and ignores those that it has no
/// use for.
#[derive(Default)]
struct Flags {
    letters: Letters,
    vivify: Option<Expiry>,
    touch: Option<Expiry>,
    recache_below: Option<Expiry>,
    client_flags: u32,
    expected_cas: Option<u64>,
    chosen_cas: Option<u64>,
    mode: Option<u8>,
    initial: u64,
    delta: Option<u64>,
}

/// A bit for each ASCII character.
#[derive(Clone, Copy, Default)]
struct Letters(u128);

impl Letters {
    fn has(self, letter: u8) -> bool {
        letter.is_ascii() && self.0 >> letter & 1 == 1
    }
}

impl Flags {
    fn parse<'t>(tokens: impl Iterator<Item = &'t [u8]>) -> Result<Self, &'static str> {
        let mut flags = Self::default();
        for (&letter, token) in tokens.filter_map(<[u8]>::split_first) {
            if flags.letters.has(letter) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            let expiry = || number(token).map(Expiry).ok_or(BAD_TOKEN);
            match letter {
                b'N' => flags.vivify = Some(expiry()?),
                b'T' => flags.touch = Some(expiry()?),
                b'R' => flags.recache_below = Some(expiry()?),
                b'F' => flags.client_flags = number(token).ok_or(BAD_FORMAT)?,
                b'C' => flags.expected_cas = Some(number(token).ok_or(BAD_TOKEN)?),
                b'E' => flags.chosen_cas = Some(number(token).ok_or(BAD_TOKEN)?),
                b'J' => flags.initial = number(token).ok_or("CLIENT_ERROR invalid numeric initial value")?,
                b'D' => flags.delta = Some(number(token).ok_or("CLIENT_ERROR invalid numeric delta value")?),
                b'M' if token.len() != 1 => return Err("CLIENT_ERROR incorrect length for M token"),
                b'M' => flags.mode = Some(token[0]),
                b'O' if token.len() > MAX_OPAQUE_BYTES => return Err("CLIENT_ERROR opaque token too long"),
                b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' => {}
                b'I' | b'L' | b'O' | b'P' => {}
                _ => return Err("CLIENT_ERROR invalid flag"),
            }
            flags.letters.0 |= 1 << letter;
        }
        Ok(flags)
    }

    fn action(&self, command: u8, len: usize) -> Result<Action, &'static str> {
        let Self { letters, vivify, touch, recache_below, expected_cas, .. } = *self;
        Ok(match command {
            b'e' => Action::Get(Get { wants_cas: true, is_peek: true, ..Get::default() }),
            b'g' => Action::Get(Get {
                wants_value: letters.has(b'v'),
                wants_cas: letters.has(b'c'),
                is_peek: letters.has(b'u'),
                takes_lease: true,
                touch,
                vivify,
                recache_below,
            }),
            b's' => {
                let mode = match self.mode {
                    None | Some(b'S') => StoreMode::Set,
                    Some(b'E') => StoreMode::Add,
                    Some(b'R') => StoreMode::Replace,
                    Some(b'A') => StoreMode::Append,
                    Some(b'P') => StoreMode::Prepend,
                    Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token"),
                };
                let compares = |&cas: &u64| {
                    mode != StoreMode::Add && (cas != 0 || matches!(mode, StoreMode::Set | StoreMode::Replace))
                };
                let (flags, expiry, may_be_stale) = (self.client_flags, touch.unwrap_or_default(), letters.has(b'I'));
                let expected_cas = expected_cas.filter(compares);
                Action::Store(Store { mode, len, flags, expiry, expected_cas, may_be_stale, vivify })
            }
            b'd' => Action::Delete(Delete {
                expected_cas,
                invalidates: letters.has(b'I'),
                touch,
                empties: letters.has(b'x'),
            }),
            _ => Action::Arithmetic(Arithmetic {
                delta: self.delta.unwrap_or(1),
                subtracts: match self.mode {
                    None | Some(b'I' | b'+') => false,
                    Some(b'D' | b'-') => true,
                    Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
                },
                expected_cas: expected_cas.filter(|&cas| cas != 0),
                initial: vivify.map(|expiry| (self.initial, expiry)),
                touch,
            }),
        })
    }
}

pub(super) fn operation(command: u8, arguments: &[u8]) -> Result<Operation<'_>, &'static str> {
    let mut tokens = tokens(arguments);
    let len = if command == b's' { tokens.next().and_then(text::length).ok_or(BAD_FORMAT)? } else { 0 };
    let flags = match command {
        b'g' | b's' | b'e' => Flags::parse(tokens)?,
        b'd' | b'a' => Flags::parse(tokens).or(Err("CLIENT_ERROR invalid or duplicate flag"))?,
        _ => return Err(UNKNOWN),
    };
    let dialect = Dialect::Meta(Echo { command, letters: flags.letters, arguments });
    Ok(Operation { action: flags.action(command, len)?, chosen_cas: flags.chosen_cas.filter(|&cas| cas != 0), dialect })
}

/// What a reply repeats of its request.
#[derive(Clone, Copy)]
pub(super) struct Echo<'a> {
    command: u8,
    letters: Letters,
    arguments: &'a [u8],
}

impl Echo<'_> {
    pub fn has_base64_key(self) -> bool {
        self.letters.has(b'b')
    }

    pub fn wants_idle_time(self) -> bool {
        self.command == b'e' || self.letters.has(b'l')
    }

    pub fn write(self, out: &mut Vec<u8>, action: Action, key: &[u8], status: Status<'_>, item: &Item) {
        let is_usual = match action {
            Action::Get(_) => status == Status::Missing,
            Action::Arithmetic(_) => status == Status::Done && !item.is_new,
            _ => status == Status::Done,
        };
        if is_usual && self.letters.has(b'q') || text::write_error(out, status) {
            return;
        }
        let has_value = status == Status::Done && self.letters.has(b'v') && matches!(self.command, b'g' | b'a');
        match (action, status) {
            (_, Status::Done) if self.command == b'e' => return self.describe(out, key, item),
            _ if has_value => put_number(out, b"VA ", item.len),
            (_, Status::Done) => out.extend_from_slice(b"HD"),
            (Action::Get(_), _) => out.extend_from_slice(b"EN"),
            (_, Status::Changed) => out.extend_from_slice(b"EX"),
            (_, Status::NotStored) => out.extend_from_slice(b"NS"),
            _ => out.extend_from_slice(b"NF"),
        }
        self.write_flags(out, key, (status == Status::Done || self.command == b's').then_some(item));
        out.extend_from_slice(b"\r\n");
        if has_value && self.command == b'a' {
            put_line(out, &item.number.to_string());
        }
    }

    /// In the order in which the request has them. A `t` before the flag that sets the time tells the earlier one.
    fn write_flags(self, out: &mut Vec<u8>, key: &[u8], item: Option<&Item>) {
        let mut ttl = item.and_then(|item| item.earlier_ttl);
        for token in tokens(self.arguments) {
            match (token[0], self.command, item) {
                (b'O', ..) => out.extend([b" ", token].into_iter().flatten()),
                (b'k', ..) => {
                    out.extend_from_slice(b" k");
                    self.write_key(out, key);
                    out.extend_from_slice(if self.has_base64_key() { b" b" } else { b"" });
                }
                (b'T', _, Some(item)) | (b'N', _, Some(item @ Item { is_new: true, .. })) => ttl = item.ttl,
                (b'c', b'g' | b's' | b'a', Some(item)) => put_number(out, b" c", item.cas),
                (b't', b'g' | b'a', Some(_)) => put_number(out, b" t", seconds(ttl)),
                (b's', b'g' | b's', Some(item)) => put_number(out, b" s", item.len),
                (b'f', b'g', Some(item)) => put_number(out, b" f", item.flags),
                (b'h', b'g', Some(item)) => put_number(out, b" h", u8::from(item.was_fetched)),
                (b'l', b'g', Some(item)) => put_number(out, b" l", item.idle_seconds),
                _ => {}
            }
        }
        let Some(item) = item.filter(|_| self.command == b'g') else { return };
        let marks = [
            (item.lease == Some(Lease::Taken), b" Z"),
            (item.is_stale, b" X"),
            (item.lease == Some(Lease::Won), b" W"),
        ];
        marks.into_iter().filter(|&(is_set, _)| is_set).for_each(|(_, mark)| out.extend_from_slice(mark));
    }

    fn write_key(self, out: &mut Vec<u8>, key: &[u8]) {
        match self.has_base64_key() {
            true => out.extend_from_slice(BASE64_STANDARD.encode(key).as_bytes()),
            false => out.extend_from_slice(key),
        }
    }

    fn describe(self, out: &mut Vec<u8>, key: &[u8], item: &Item) {
        let Item { idle_seconds, cas, footprint_bytes, .. } = item;
        let (ttl, fetched) = (seconds(item.ttl), if item.was_fetched { "yes" } else { "no" });
        out.extend_from_slice(b"ME ");
        self.write_key(out, key);
        put_line(out, &format!(" exp={ttl} la={idle_seconds} cas={cas} fetch={fetched} cls=1 size={footprint_bytes}"));
    }
}

fn seconds(ttl: Option<u64>) -> i64 {
    ttl.map_or(-1, |seconds| seconds as i64)
}

/// Decodes a key where it is, and gives its new length.
pub(super) fn decode_key(key: &mut [u8]) -> Option<usize> {
    let decoded = BASE64_STANDARD.decode(&*key).ok()?;
    key[..decoded.len()].copy_from_slice(&decoded);
    Some(decoded.len())
}
