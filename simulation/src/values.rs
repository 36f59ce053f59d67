//! The kinds of value that clients write. Each write leaves its own number in the value, so that it can be traced.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    ops::RangeInclusive,
};

use rand::{RngExt, rngs::StdRng};
use ringcache_node::{resp::Value, state::Node};
use ringcache_store::{
    Authority, Entry, Hash, Journal, Key, Kind, List, ScanCursor, Set, SortedSet, Stream, StreamId, Txn,
};
use ringcache_topology::Slot;

/// Deadlines are later than this, so none of these keys expires in a run.
const FAR_MS: u64 = 1 << 40;

const EVERY_ID: RangeInclusive<StreamId> = StreamId { ms: 0, seq: 0 }..=StreamId::MAX;

/// The number of one write.
pub type Token = u32;

/// The writes that a value shows. A missing key shows none.
pub type Contents = Vec<Token>;

/// A request, as its words.
pub type Words = Vec<Vec<u8>>;

/// How a key is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A string that each write replaces.
    Replaced,
    /// A string that each write adds to.
    Appended,
    /// Each write adds a member to a collection of this kind.
    Hash,
    Set,
    SortedSet,
    List,
    Stream,
}

pub fn words<const N: usize>(words: [&[u8]; N]) -> Words {
    words.map(<[u8]>::to_vec).into()
}

/// Some values are large, so that copies take several frames, collections take several steps, and the backlog overflows.
pub fn element(token: Token, rng: &mut StdRng) -> Vec<u8> {
    let padding = if rng.random_bool(0.05) { rng.random_range(0..200_000) } else { 0 };
    [label(token), vec![b' '; padding]].concat()
}

fn label(token: Token) -> Vec<u8> {
    format!("{token},").into_bytes()
}

/// The numbers at the start of a string or a member, before its padding.
fn tokens(mut bytes: &[u8]) -> impl Iterator<Item = Token> {
    std::iter::from_fn(move || {
        let digits = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let token = str::from_utf8(&bytes[..digits]).ok()?.parse().ok()?;
        bytes = bytes.get(digits + 1..)?;
        Some(token)
    })
}

impl Shape {
    pub const ALL: [Self; 11] = {
        use Shape::*;
        [Replaced, Hash, Replaced, Set, Replaced, SortedSet, Replaced, List, Appended, Replaced, Stream]
    };

    pub fn write(self, key: &[u8], token: Token, rng: &mut StdRng) -> Words {
        match self {
            Self::Replaced => words([b"SET", key, &element(token, rng)]),
            Self::Appended => words([b"APPEND", key, &label(token)]),
            Self::Hash => words([b"HSET", key, &label(token), &element(token, rng)]),
            Self::Set => words([b"SADD", key, &element(token, rng)]),
            Self::SortedSet => words([b"ZADD", key, token.to_string().as_bytes(), &element(token, rng)]),
            Self::Stream => words([b"XADD", key, b"*", b"job", &element(token, rng)]),
            Self::List => words([b"RPUSH", key, &element(token, rng)]),
        }
    }

    /// Gives a deadline to the key, or to the field that a write left in a hash.
    pub fn expire(self, key: &[u8], written: Option<Token>, rng: &mut StdRng) -> Words {
        let at = (FAR_MS + rng.random_range(0..1000)).to_string();
        match written.filter(|_| self == Self::Hash) {
            Some(token) => words([b"HPEXPIREAT", key, at.as_bytes(), b"FIELDS", b"1", &label(token)]),
            None => words([b"PEXPIREAT", key, at.as_bytes()]),
        }
    }

    pub fn read(self, key: &[u8]) -> Words {
        match self {
            Self::Replaced | Self::Appended => words([b"GET", key]),
            Self::Hash => words([b"HKEYS", key]),
            Self::Set => words([b"SMEMBERS", key]),
            Self::SortedSet => words([b"ZRANGE", key, b"0", b"-1"]),
            Self::Stream => words([b"XRANGE", key, b"-", b"+"]),
            Self::List => words([b"LRANGE", key, b"0", b"-1"]),
        }
    }

    /// What a reply to [`Shape::read`] shows.
    pub fn contents_of(self, reply: Value<'_>) -> Contents {
        let items = if let Value::Array(items) = reply { items } else { vec![reply] };
        // An entry of a stream ends with its fields, and those with the value.
        fn last_string(item: Value<'_>) -> Option<&[u8]> {
            match item {
                Value::Bulk(bytes) => Some(bytes),
                Value::Array(mut parts) => last_string(parts.pop()?),
                _ => None,
            }
        }
        self.collect(items.into_iter().filter_map(last_string))
    }

    fn collect<'a>(self, strings: impl Iterator<Item = &'a [u8]>) -> Contents {
        let mut contents: Contents = strings.flat_map(tokens).collect();
        if matches!(self, Self::Hash | Self::Set) {
            contents.sort_unstable();
        }
        contents
    }

    fn stored(self, txn: &mut Txn<'_, '_, impl Journal>, key: Key<'_>) -> Option<Contents> {
        const KEPT: &str = "a key keeps its kind";
        Some(match self {
            Self::Replaced | Self::Appended => tokens(&txn.peek(key)?.string().expect(KEPT)).collect(),
            Self::Hash => self.collect(txn.inspect::<Hash>(key).expect(KEPT)?.iter().map(|field| field.name)),
            Self::Set => self.collect(txn.inspect::<Set>(key).expect(KEPT)?.iter()),
            Self::SortedSet => self.collect(txn.inspect::<SortedSet>(key).expect(KEPT)?.iter().map(|it| it.0)),
            Self::Stream => {
                let stream = txn.inspect::<Stream>(key).expect(KEPT)?;
                self.collect(stream.range(EVERY_ID).flat_map(|entry| entry.fields()).map(|[_, value]| value))
            }
            Self::List => self.collect(txn.inspect::<List>(key).expect(KEPT)?.iter()),
        })
    }
}

/// A key that the clients use. No two have the same name, even in different databases.
pub struct Name {
    pub text: String,
    pub database: u8,
    pub shape: Shape,
}

impl Name {
    fn look<T>(&self, node: &Node, look: impl FnOnce(&mut Txn<'_, '_, ()>, Key<'_>) -> T) -> T {
        let key = node.store.key(self.text.as_bytes()).in_db(self.database);
        look(&mut node.store.session(1, Authority::Borrowed, ()).lock([key.place.slot()]), key)
    }

    /// What the key holds in a node's store, whatever the node's role.
    pub fn stored(&self, node: &Node) -> Contents {
        self.look(node, |txn, key| self.shape.stored(txn, key).unwrap_or_default())
    }
}

/// Every key in a node's store by its database and name, with a digest of its value and deadlines.
pub fn dump(node: &Node) -> BTreeMap<(u8, Vec<u8>), u64> {
    let (session, mut all) = (node.store.session(1, Authority::Borrowed, ()), BTreeMap::new());
    for slot in Slot::all().map(Slot::number).filter(|&slot| node.store.may_hold_keys(slot)) {
        session.scan(slot, ScanCursor::default(), |entry| {
            all.insert((entry.db(), entry.key().into()), digest(entry));
            true
        });
    }
    all
}

/// It does not depend on the order of a hash's or a set's members, which differs between nodes.
fn digest(entry: Entry<'_>) -> u64 {
    fn of(item: impl std::hash::Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(item)
    }
    fn sum(items: impl Iterator<Item: std::hash::Hash>) -> u64 {
        items.map(of).fold(0, u64::wrapping_add)
    }
    const KIND: &str = "the entry has said its kind";
    let contents = match entry.kind() {
        Kind::String => of((entry.value(), entry.tag().map(|tag| (tag.flags, tag.cas)))),
        Kind::Hash => sum(entry.collection::<Hash>(1).expect(KIND).iter().map(|it| (it.name, it.value, it.deadline.0))),
        Kind::Set => sum(entry.collection::<Set>(1).expect(KIND).iter()),
        Kind::SortedSet => sum(entry.collection::<SortedSet>(1).expect(KIND).iter().map(|it| (it.0, it.1.to_bits()))),
        Kind::Stream => {
            let stream = entry.collection::<Stream>(1).expect(KIND);
            let describe = |(name, group)| {
                let pending: Vec<_> = stream.pending(group, StreamId::default()).collect();
                format!("{name:?} {group:?} {:?} {pending:?}", stream.consumers(group))
            };
            let entries = sum(stream.range(EVERY_ID).map(|it| (it.id.ms, it.id.seq, Vec::from_iter(it.fields()))));
            of((entries, format!("{:?}", stream.summary()), sum(stream.groups().into_iter().map(describe))))
        }
        Kind::List => sum(entry.collection::<List>(1).expect(KIND).iter().enumerate()),
    };
    of((entry.kind().name(), contents, entry.deadline().0))
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({:?} in database {})", self.text, self.shape, self.database)
    }
}
