//! The kinds of value, and the commands that read and write each.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;

use crate::{stream, wire::Call};

/// The kinds that ringcache holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    Set,
    SortedSet,
    List,
    Stream,
}

impl Kind {
    /// From the reply to `TYPE`.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "string" => Self::String,
            "hash" => Self::Hash,
            "set" => Self::Set,
            "zset" => Self::SortedSet,
            "list" => Self::List,
            "stream" => Self::Stream,
            _ => return None,
        })
    }

    /// Gives the bytes of a string, or the members of a collection.
    pub fn measure(self, key: &[u8]) -> Call {
        let name = match self {
            Self::String => "STRLEN",
            Self::Hash => "HLEN",
            Self::Set => "SCARD",
            Self::SortedSet => "ZCARD",
            Self::List => "LLEN",
            Self::Stream => "XLEN",
        };
        Call::new(name, &[key])
    }

    pub fn read_whole(self, key: &[u8]) -> Call {
        match self {
            Self::String => Call::new("GET", &[key]),
            Self::Hash => Call::new("HGETALL", &[key]),
            Self::Set => Call::new("SMEMBERS", &[key]),
            Self::SortedSet => Call::new("ZRANGE", &[key, b"0", b"-1", b"WITHSCORES"]),
            Self::List => Call::new("LRANGE", &[key, b"0", b"-1"]),
            Self::Stream => Call::new("XRANGE", &[key, b"-", b"+"]),
        }
    }

    /// A list has none, and is read by index. A stream is read by id.
    pub fn scan_command(self) -> Option<&'static str> {
        match self {
            Self::Hash => Some("HSCAN"),
            Self::Set => Some("SSCAN"),
            Self::SortedSet => Some("ZSCAN"),
            Self::String | Self::List | Self::Stream => None,
        }
    }
}

/// A string, or one member of a collection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The string, the element, the name of a field, or the id of an entry.
    pub bytes: Bytes,
    /// A field's value, a score as the source wrote it, or an entry's [packed](stream::pack) fields.
    pub detail: Bytes,
    /// A field's own, in Unix milliseconds.
    pub deadline: Option<i64>,
}

impl Member {
    /// One that is only its bytes.
    pub fn plain(bytes: Bytes) -> Self {
        Self { bytes, detail: Bytes::new(), deadline: None }
    }

    /// From the flat list in a reply.
    pub fn all(kind: Kind, items: Vec<Bytes>) -> Vec<Self> {
        let (mut items, paired) = (items.into_iter(), matches!(kind, Kind::Hash | Kind::SortedSet));
        let next = || {
            let bytes = items.next()?;
            Some(Self { bytes, detail: if paired { items.next()? } else { Bytes::new() }, deadline: None })
        };
        std::iter::from_fn(next).collect()
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.detail.len()
    }
}

/// What a key holds, or one page of it. It has at least one member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub kind: Kind,
    pub members: Vec<Member>,
    /// In Unix milliseconds.
    pub deadline: Option<i64>,
}

impl Value {
    pub fn size(&self) -> usize {
        self.members.iter().map(Member::size).sum()
    }

    /// Replaces whatever the key holds, at once.
    pub fn store(&self, key: &[u8]) -> Call {
        let mut digits = itoa::Buffer::new();
        let deadline = self.deadline.map(|deadline| digits.format(deadline));
        if let (Kind::String, [string]) = (self.kind, &self.members[..]) {
            return match deadline {
                Some(deadline) => Call::new("SET", &[key, &string.bytes, b"PXAT", deadline.as_bytes()]),
                None => Call::new("SET", &[key, &string.bytes]),
            };
        }
        let mut commands = vec![Call::new("UNLINK", &[key])];
        commands.extend(add(self.kind, key, &self.members));
        commands.extend(deadline.map(|deadline| Call::new("PEXPIREAT", &[key, deadline.as_bytes()])));
        Call::transaction(commands)
    }
}

/// Adds members to a collection.
pub fn add(kind: Kind, key: &[u8], members: &[Member]) -> Vec<Call> {
    if kind == Kind::Stream {
        let add_entry = |Member { bytes, detail, .. }: &Member| {
            Call::new("XADD", &[key, bytes].into_iter().chain(stream::unpack(detail)).collect::<Vec<_>>())
        };
        return members.iter().map(add_entry).collect();
    }
    let mut words = vec![key];
    for Member { bytes, detail, .. } in members {
        match kind {
            Kind::Hash => words.extend([&bytes[..], detail]),
            Kind::SortedSet => words.extend([&detail[..], bytes]),
            _ => words.push(bytes),
        }
    }
    let name = match kind {
        Kind::Hash => "HSET",
        Kind::Set => "SADD",
        Kind::SortedSet => "ZADD",
        Kind::String | Kind::List | Kind::Stream => "RPUSH",
    };
    let expire = |field: &Member| {
        Some(Call::new("HPEXPIREAT", &[key, field.deadline?.to_string().as_bytes(), b"FIELDS", b"1", &field.bytes]))
    };
    [Call::new(name, &words)].into_iter().chain(members.iter().filter_map(expire)).collect()
}

/// Sums up a value, so that two can be compared a page at a time. Order counts only in a list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    members: u64,
    sum: u64,
}

impl Digest {
    pub fn with(mut self, kind: Kind, members: &[Member]) -> Self {
        for Member { bytes, detail, deadline } in members {
            let mut hasher = DefaultHasher::new();
            (bytes, deadline).hash(&mut hasher);
            // Servers write one score in different ways. Adding zero makes -0 and 0 alike.
            let score = || str::from_utf8(detail).ok()?.parse::<f64>().ok().map(|score| (score + 0.0).to_bits());
            match kind {
                Kind::List => self.members.hash(&mut hasher),
                Kind::SortedSet => score().hash(&mut hasher),
                _ => detail.hash(&mut hasher),
            }
            (self.members, self.sum) = (self.members + 1, self.sum.wrapping_add(hasher.finish()));
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(kind: Kind, pages: &[&'static str]) -> Digest {
        let members = |page: &'static str| Member::all(kind, page.split(' ').map(Bytes::from).collect());
        pages.iter().fold(Digest::default(), |digest, page| digest.with(kind, &members(page)))
    }

    #[test]
    fn digests_ignore_pages_and_the_spelling_of_scores() {
        assert_eq!(digest(Kind::Set, &["a b", "c"]), digest(Kind::Set, &["c a b"]));
        assert_eq!(digest(Kind::List, &["a b", "c"]), digest(Kind::List, &["a b c"]));
        assert_eq!(
            digest(Kind::SortedSet, &["a 0.1 b inf"]),
            digest(Kind::SortedSet, &["b inf a 0.10000000000000001"])
        );
    }

    #[test]
    fn digests_tell_values_apart() {
        assert_ne!(digest(Kind::List, &["a b"]), digest(Kind::List, &["b a"]));
        assert_ne!(digest(Kind::Hash, &["a 1 b 2"]), digest(Kind::Hash, &["a 2 b 1"]));
        assert_ne!(digest(Kind::SortedSet, &["a 1"]), digest(Kind::SortedSet, &["a 1.0000000000000002"]));
    }
}
