//! Reads keys of any kind, with one pipeline for each step.
//!
//! A key may change between two steps. Tracking then announces it, and it is read again.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use ringcache_topology::Slot;

use crate::{
    cache::Cache,
    failure::{self, Failure},
    stream,
    value::{Kind, Member, Value},
    wire::{Call, Reply},
};

/// Why one key could not be copied. The others go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The key changed meanwhile, so the next try should work.
    Changed,
    /// A server cannot serve the key now.
    Transient(String),
    Refused(String),
}

impl Fault {
    pub fn of(reply: &Reply) -> Self {
        match reply.complaint() {
            error if failure::code(error) == "WRONGTYPE" => Self::Changed,
            error if failure::is_transient(error) => Self::Transient(error.into()),
            error => Self::Refused(error.into()),
        }
    }
}

/// What a key holds, before it is read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Absent,
    /// A kind that ringcache does not hold, by its name.
    Other(String),
    /// With the bytes of a string, or the members of a collection.
    Held(Kind, usize),
}

/// Where a large collection's next page starts.
pub struct Cursor {
    scan: Option<Bytes>,
    members: usize,
    bytes: usize,
}

impl Cursor {
    /// Pages are sized to about this, by the members seen so far.
    const PAGE_BYTES: usize = 1 << 20;
    const FIRST_PAGE_MEMBERS: usize = 64;

    pub fn start() -> Self {
        Self { scan: Some("0".into()), members: 0, bytes: 0 }
    }

    pub fn is_over(&self) -> bool {
        self.scan.is_none()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn count(&self, most: usize) -> usize {
        let fitting = (Self::PAGE_BYTES * self.members).checked_div(self.bytes);
        fitting.unwrap_or(Self::FIRST_PAGE_MEMBERS).clamp(1, most)
    }
}

/// One database of a cache.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub cache: &'a Cache,
    pub database: u8,
}

impl Reader<'_> {
    async fn run(self, calls: Vec<Call>) -> Result<Vec<Reply>, Failure> {
        self.cache.run(self.database, &calls).await
    }

    /// The keys' kinds, with no sizes.
    pub async fn kinds(self, keys: &[&Bytes]) -> Result<Vec<Result<Shape, Fault>>, Failure> {
        let shape = |reply: &Reply| match reply.text().ok_or_else(|| Fault::of(reply))? {
            "none" => Ok(Shape::Absent),
            name => Ok(Kind::named(name).map_or_else(|| Shape::Other(name.into()), |kind| Shape::Held(kind, 0))),
        };
        Ok(self.run(keys.iter().map(|key| Call::new("TYPE", &[key])).collect()).await?.iter().map(shape).collect())
    }

    /// Expecting strings saves a step if it is right, and otherwise adds one, with errors in the server's statistics.
    pub async fn shapes(self, keys: &[&Bytes], expect_strings: bool) -> Result<Vec<Result<Shape, Fault>>, Failure> {
        if expect_strings {
            let lengths = self.run(keys.iter().map(|key| Kind::String.measure(key)).collect()).await?;
            let string = |reply: &Reply| reply.integer().filter(|length| *length > 0);
            let shapes = lengths.iter().map(|it| Some(Ok(Shape::Held(Kind::String, string(it)? as usize))));
            if let Some(shapes) = shapes.collect() {
                return Ok(shapes);
            }
        }
        let mut shapes = self.kinds(keys).await?;
        let (mut held, mut calls) = (Vec::new(), Vec::new());
        for (key, shape) in keys.iter().zip(&mut shapes) {
            if let Ok(Shape::Held(kind, _)) = *shape {
                calls.push(kind.measure(key));
                held.push((kind, shape));
            }
        }
        for ((kind, shape), reply) in held.into_iter().zip(self.run(calls).await?) {
            let size = reply.integer().and_then(|size| usize::try_from(size).ok());
            *shape = size.map(|size| Shape::Held(kind, size)).ok_or_else(|| Fault::of(&reply));
        }
        Ok(shapes)
    }

    /// Reads each key with one command, so that its value is one that it really had.
    pub async fn values(self, keys: &[(&Bytes, Kind)]) -> Result<Vec<Result<Option<Value>, Fault>>, Failure> {
        let calls = keys.iter().flat_map(|(key, kind)| [kind.read_whole(key), self.deadline_call(key)]).collect();
        let replies = self.run(calls).await?;
        let value = |(&(_, kind), [contents, deadline]): (&(&Bytes, Kind), &[Reply; 2])| {
            let items = match contents {
                Reply::Nil => Vec::new(),
                Reply::Bytes(string) => vec![string.clone()],
                _ => contents.strings().ok_or_else(|| Fault::of(contents))?,
            };
            Ok(self.deadline_in(deadline)?.map(|deadline| Value { kind, members: Member::all(kind, items), deadline }))
        };
        let mut values: Vec<_> = keys.iter().zip(replies.as_chunks().0).map(value).collect();
        self.finish(keys.iter().map(|(key, _)| *key).zip(&mut values).collect()).await?;
        Ok(values)
    }

    /// Reads the keys that are strings of under `bytes` in one step, with no need to measure them first. It gives
    /// nothing for any other key.
    pub async fn short_strings(self, keys: &[&Bytes], bytes: usize) -> Result<Vec<Option<Value>>, Failure> {
        let last = (bytes - 1).to_string();
        let read = |key: &&Bytes| [Call::new("GETRANGE", &[key, b"0", last.as_bytes()]), self.deadline_call(key)];
        let mut replies = self.run(keys.iter().flat_map(read).collect()).await?.into_iter();
        let value = |_| match (replies.next()?, self.deadline_in(&replies.next()?)) {
            // An empty reply is also that of a key that was absent.
            (Reply::Bytes(string), Ok(Some(deadline))) if (1..bytes).contains(&string.len()) => {
                Some(Value { kind: Kind::String, members: vec![Member::plain(string)], deadline })
            }
            _ => None,
        };
        Ok(keys.iter().map(value).collect())
    }

    /// The next members of a large collection. A page may have none.
    pub async fn page(
        self,
        (key, kind): (&Bytes, Kind),
        cursor: &mut Cursor,
        most: usize,
    ) -> Result<Result<Vec<Member>, Fault>, Failure> {
        let count = cursor.count(most);
        if kind == Kind::Stream {
            return self.entries(key, cursor, count).await;
        }
        let number = |number: usize| number.to_string().into_bytes();
        let call = match kind.scan_command() {
            Some(name) => Call::new(name, &[key, &cursor.scan.clone().unwrap_or_default(), b"COUNT", &number(count)]),
            None => Call::new("LRANGE", &[key, &number(cursor.members), &number(cursor.members + count - 1)]),
        };
        let reply = self.cache.run_one(self.database, call).await?;
        let page = match kind.scan_command() {
            Some(_) => reply.page(),
            None => reply.strings().map(|items| ((items.len() == count).then(Bytes::new), items)),
        };
        let Some((next, items)) = page else { return Ok(Err(Fault::of(&reply))) };
        let page = Value { kind, members: Member::all(kind, items), deadline: None };
        *cursor =
            Cursor { scan: next, members: cursor.members + page.members.len(), bytes: cursor.bytes + page.size() };
        let mut page = Ok(Some(page));
        self.finish(vec![(key, &mut page)]).await?;
        Ok(page.map(|page| page.map(|page| page.members).unwrap_or_default()))
    }

    async fn entries(
        self,
        key: &[u8],
        cursor: &mut Cursor,
        count: usize,
    ) -> Result<Result<Vec<Member>, Fault>, Failure> {
        let from = cursor.scan.take().unwrap_or_default();
        let call = Call::new("XRANGE", &[key, &from, b"+", b"COUNT", count.to_string().as_bytes()]);
        let reply = self.cache.run_one(self.database, call).await?;
        let entry = |entry: &Reply| {
            let [id, fields] = entry.list()? else { return None };
            Some(Member { bytes: id.bytes()?.clone(), detail: stream::pack(&fields.strings()?), deadline: None })
        };
        let Some(entries) = reply.list().and_then(|list| list.iter().map(entry).collect::<Option<Vec<_>>>()) else {
            return Ok(Err(Fault::of(&reply)));
        };
        cursor.scan = entries.get(count - 1).map(|last| stream::after(&last.bytes));
        cursor.members += entries.len();
        cursor.bytes += entries.iter().map(Member::size).sum::<usize>();
        Ok(Ok(entries))
    }

    /// `XINFO`, whose key comes after its subcommand.
    pub async fn stream_info(self, words: &[&[u8]]) -> Result<Reply, Failure> {
        let mut call = Call::new("XINFO", words);
        call.slot = Slot::of(words[1]);
        self.cache.run_one(self.database, call).await
    }

    /// Nothing for a key that is gone, or else its deadline if it has one.
    pub async fn deadline(self, key: &[u8]) -> Result<Result<Option<Option<i64>>, Fault>, Failure> {
        Ok(self.deadline_in(&self.cache.run_one(self.database, self.deadline_call(key)).await?))
    }

    fn deadline_call(self, key: &[u8]) -> Call {
        Call::new(if self.cache.abilities.exact_deadlines { "PEXPIRETIME" } else { "PTTL" }, &[key])
    }

    fn deadline_in(self, reply: &Reply) -> Result<Option<Option<i64>>, Fault> {
        Ok(match reply.integer().ok_or_else(|| Fault::of(reply))? {
            -1 => Some(None),
            ..0 => None,
            deadline if self.cache.abilities.exact_deadlines => Some(Some(deadline)),
            left => Some(Some(unix_ms().saturating_add(left))),
        })
    }

    /// Gives the fields of hashes their deadlines, and turns values with no members into none.
    async fn finish(self, mut values: Vec<(&Bytes, &mut Result<Option<Value>, Fault>)>) -> Result<(), Failure> {
        let (mut hashes, mut calls) = (Vec::new(), Vec::new());
        for (key, value) in values.iter_mut().filter(|_| self.cache.abilities.field_deadlines) {
            if let Ok(Some(Value { kind: Kind::Hash, members, .. })) = value
                && !members.is_empty()
            {
                let count = members.len().to_string();
                let mut words = vec![&key[..], b"FIELDS", count.as_bytes()];
                words.extend(members.iter().map(|field| &field.bytes[..]));
                calls.push(Call::new("HPEXPIRETIME", &words));
                hashes.push(value);
            }
        }
        for (hash, reply) in hashes.into_iter().zip(self.run(calls).await?) {
            let (Ok(Some(Value { members, .. })), Some(deadlines)) = (&mut **hash, reply.list()) else {
                **hash = Err(Fault::of(&reply));
                continue;
            };
            // -1 is a field with no deadline, and -2 one that is gone.
            let mut deadlines = deadlines.iter().map(Reply::integer);
            members.retain_mut(|field| {
                let deadline = deadlines.next().flatten().unwrap_or(-2);
                field.deadline = (deadline >= 0).then_some(deadline);
                deadline != -2
            });
        }
        for value in values.into_iter().filter_map(|(_, value)| value.as_mut().ok()) {
            value.take_if(|value| value.members.is_empty());
        }
        Ok(())
    }
}

pub fn unix_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}
