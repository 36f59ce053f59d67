//! What a request asks of one item, whichever protocol it came in, and what can come of it.

use ringcache_store::Deadline;

use super::{binary, meta, text};

/// An expiry beyond this many seconds is a Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 3600;
const MAX_UNIX_SECONDS: i64 = 1 << 40;

/// The parts of a request for one item, as they were in the client's bytes.
#[derive(Clone, Copy)]
pub struct Words<'a> {
    /// The command's name, or a binary request's header and extras.
    pub verb: &'a [u8],
    pub key: &'a [u8],
    /// The value to store. For the last key of a text retrieval, the end of its line.
    pub data: &'a [u8],
    /// The arguments of a text or meta command, without the key.
    pub arguments: &'a [u8],
}

/// A time to live as memcached has it: none if zero, over if negative, and seconds or a Unix time otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expiry(pub i64);

impl Expiry {
    pub fn deadline(self, now_ms: u64) -> Option<Deadline> {
        match self.0 {
            0 => None,
            ..0 => Some(Deadline(1)),
            seconds @ ..=MAX_RELATIVE_SECONDS => Some(Deadline(now_ms + seconds as u64 * 1000)),
            seconds => Some(Deadline(seconds.min(MAX_UNIX_SECONDS) as u64 * 1000)),
        }
    }
}

/// A request for one item.
#[derive(Clone, Copy)]
pub struct Operation<'a> {
    pub action: Action,
    /// The CAS id that the client has chosen for what it writes.
    pub chosen_cas: Option<u64>,
    pub(super) dialect: Dialect<'a>,
}

/// What is to be done with the item.
#[derive(Clone, Copy)]
pub enum Action {
    Get(Get),
    Store(Store),
    Delete(Delete),
    Arithmetic(Arithmetic),
}

/// Reads an item, and may change its time to live.
#[derive(Clone, Copy, Default)]
pub struct Get {
    pub wants_value: bool,
    pub wants_cas: bool,
    pub touch: Option<Expiry>,
    /// The read does not count as a use.
    pub is_peek: bool,
    /// The client understands leases: it is told whether it is the one to compute the value.
    pub takes_lease: bool,
    /// On a miss, a placeholder is stored for this long.
    pub vivify: Option<Expiry>,
    /// The item is to be computed again if it has less than this left.
    pub recache_below: Option<Expiry>,
}

/// Writes an item.
#[derive(Clone, Copy, Default)]
pub struct Store {
    pub mode: StoreMode,
    /// Of the value. If the request has less, the value was too large and has been skipped.
    pub len: usize,
    pub flags: u32,
    pub expiry: Expiry,
    pub expected_cas: Option<u64>,
    /// With an `expected_cas` that is older than the item's, the value is stored as stale.
    pub may_be_stale: bool,
    /// An append to a missing item stores it, for this long.
    pub vivify: Option<Expiry>,
}

/// How a new value stands to the old one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum StoreMode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// Removes an item, or only spoils it.
#[derive(Clone, Copy, Default)]
pub struct Delete {
    pub expected_cas: Option<u64>,
    /// The item stays and is stale, with this time to live if there is one.
    pub invalidates: bool,
    pub touch: Option<Expiry>,
    /// The item stays and is empty.
    pub empties: bool,
}

/// Adds to a decimal number, which wraps round, or subtracts from it, down to zero.
#[derive(Clone, Copy, Default)]
pub struct Arithmetic {
    pub delta: u64,
    pub subtracts: bool,
    pub expected_cas: Option<u64>,
    /// What a missing item is stored as.
    pub initial: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
}

/// What routing has to know of an operation. The numbers are part of the peer protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// One key of a text `get` or `gets`.
    Retrieve = 0,
    Get = 1,
    Touch = 2,
    Vivify = 3,
    Store = 4,
    Extend = 5,
    Arithmetic = 6,
    Delete = 7,
}

/// How the reply is written.
#[derive(Clone, Copy)]
pub(super) enum Dialect<'a> {
    Text { is_quiet: bool },
    Meta(meta::Echo<'a>),
    Binary(binary::Echo),
}

/// What has come of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status<'a> {
    Done,
    Missing,
    NotStored,
    /// The item's CAS id is not the expected one.
    Changed,
    NotNumeric,
    TooLarge,
    NoMemory,
    /// The cache could not serve the request, or cannot say whether it did, for this reason.
    Failed(&'a str),
}

/// What a reply can tell of an item.
#[derive(Clone, Copy, Default)]
pub struct Item {
    pub flags: u32,
    pub cas: u64,
    pub len: usize,
    pub footprint_bytes: u64,
    /// The seconds that it had to live before the operation, and has after it.
    pub earlier_ttl: Option<u64>,
    pub ttl: Option<u64>,
    pub idle_seconds: u64,
    pub was_fetched: bool,
    pub is_new: bool,
    pub is_stale: bool,
    pub lease: Option<Lease>,
    /// The result of arithmetic.
    pub number: u64,
}

/// Who is to compute a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lease {
    Won,
    Taken,
}

impl<'a> Operation<'a> {
    /// The error is the line that a text client is told.
    #[inline]
    pub fn parse(verb: &'a [u8], arguments: &'a [u8]) -> Result<Self, &'static str> {
        match verb {
            [binary::REQUEST, ..] => binary::operation(verb).ok_or(text::UNKNOWN),
            &[b'm', command] => meta::operation(command, arguments),
            _ => text::operation(verb, arguments),
        }
    }

    pub fn class(&self) -> Class {
        match self.action {
            Action::Get(Get { vivify: Some(_), .. }) => Class::Vivify,
            Action::Get(Get { touch: Some(_), .. }) => Class::Touch,
            Action::Get(_) if matches!(self.dialect, Dialect::Text { .. }) => Class::Retrieve,
            Action::Get(_) => Class::Get,
            Action::Store(Store { mode: StoreMode::Append | StoreMode::Prepend, .. }) => Class::Extend,
            Action::Store(_) => Class::Store,
            Action::Arithmetic(_) => Class::Arithmetic,
            Action::Delete(_) => Class::Delete,
        }
    }

    /// The meta protocol's client for Python drops a CAS id of over 32 bits, and then writes with no condition.
    pub fn needs_short_cas(&self) -> bool {
        matches!(self.dialect, Dialect::Meta(_))
    }

    /// Whether the reply tells how long the item has been idle, which takes some work to find out.
    pub fn wants_idle_time(&self) -> bool {
        matches!(self.dialect, Dialect::Meta(echo) if echo.wants_idle_time())
    }

    /// Writes the reply. If it has the item's value, that and [`Operation::write_after_value`] must follow.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, words: Words<'_>, status: Status<'_>, item: &Item) {
        match self.dialect {
            Dialect::Text { is_quiet: true } => {}
            Dialect::Text { .. } => text::write(out, self.action, words, status, item),
            Dialect::Meta(echo) => echo.write(out, self.action, words.key, status, item),
            Dialect::Binary(echo) => echo.write(out, self.action, words.key, status, item),
        }
    }

    #[inline]
    pub fn write_after_value(&self, out: &mut Vec<u8>, words: Words<'_>) {
        match self.dialect {
            Dialect::Text { .. } if !words.data.is_empty() => out.extend_from_slice(b"\r\nEND\r\n"),
            Dialect::Text { .. } | Dialect::Meta(_) => out.extend_from_slice(b"\r\n"),
            Dialect::Binary(_) => {}
        }
    }
}
