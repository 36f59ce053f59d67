//! `SORT` with `BY` or `GET` patterns. The keys that those name may be in any shard, so it is made of simpler requests,
//! which its caller runs as one piece of work.

use bytes::Bytes;
use ringcache_store::Store;

use super::{
    Batch, CommandError, Origin, Request, score,
    sort::{self, NOT_NUMBERS, Options, Order},
};
use crate::resp::{Protocol, Reply, Value};

/// Each is a request, whose reply is kept until the end.
const MAX_LOOKUPS: usize = 1 << 18;

/// What the last requests were for.
enum Stage {
    Nothing,
    Elements,
    Weights,
    Values,
    Storing,
}

/// A sort under way.
pub struct KeyedSort<'a> {
    request: Request<'a>,
    protocol: Protocol,
    stage: Stage,
    elements: Vec<Bytes>,
}

/// Why there are no further requests.
enum End {
    Reply(Bytes),
    Error(CommandError),
}

impl From<CommandError> for End {
    fn from(error: CommandError) -> Self {
        Self::Error(error)
    }
}

impl<'a> KeyedSort<'a> {
    pub fn new(request: Request<'a>, protocol: Protocol) -> Self {
        Self { request, protocol, stage: Stage::Nothing, elements: Vec::new() }
    }

    /// Takes the RESP2 replies to the last requests, and gives the next ones. Once there are none, it gives the reply.
    pub fn advance(&mut self, store: &Store, replies: &[Bytes]) -> Result<Batch, Bytes> {
        let mut batch = Batch::default();
        batch.database = self.request.database;
        match self.next_requests(store, replies, &mut batch) {
            Ok(()) => Ok(batch),
            Err(End::Reply(reply)) => Err(reply),
            Err(End::Error(error)) => Err(self.reply(|reply| _ = reply.error(&error.0))),
        }
    }

    fn reply(&self, write: impl FnOnce(&mut Reply<'_>)) -> Bytes {
        let mut out = Vec::new();
        write(&mut Reply::new(&mut out, self.protocol));
        out.into()
    }

    fn next_requests(&mut self, store: &Store, replies: &[Bytes], batch: &mut Batch) -> Result<(), End> {
        let options = Options::parse(self.request)?;
        self.stage = match self.stage {
            Stage::Nothing => {
                batch.push(self.words_for_elements(&options), store, Origin::Node);
                Stage::Elements
            }
            Stage::Elements => {
                let Some(all @ Value::Array(_)) = Value::of(&replies[0]) else {
                    return Err(End::Reply(replies[0].clone()));
                };
                self.elements = all.into_bulks().map(|element| replies[0].slice_ref(element)).collect();
                self.look_up(options.by.as_slice(), store, batch)?;
                Stage::Weights
            }
            Stage::Weights => {
                self.put_in_order(&options, replies)?;
                self.look_up(&options.gets, store, batch)?;
                Stage::Values
            }
            Stage::Values => {
                let values = self.values(&options, replies);
                let Some(at) = options.destination else {
                    let list = |reply: &mut Reply<'_>| {
                        values.iter().fold(reply.array(values.len()), |reply, &value| reply.optional(value));
                    };
                    return Err(End::Reply(self.reply(list)));
                };
                let head = [sort::STORE.as_bytes(), self.request.arg(at)];
                batch.push(head.into_iter().chain(values.iter().map(|it| it.unwrap_or_default())), store, Origin::Node);
                Stage::Storing
            }
            Stage::Storing => return Err(End::Reply(replies[0].clone())),
        };
        Ok(())
    }

    /// A plain sort gives the elements, and their order too unless that depends on weights.
    fn words_for_elements(&self, options: &Options<'_>) -> Vec<&'a [u8]> {
        let order: &[&[u8]] = match options.order {
            _ if options.by.is_some() => &[b"BY", b"nothing"],
            Order::AsStored => &[b"BY", b"nothing"],
            Order::Alphabetic => &[b"ALPHA"],
            Order::Numeric => &[],
        };
        let direction = (options.descending && options.by.is_none()).then_some(&b"DESC"[..]);
        [&b"sort_ro"[..], self.request.arg(1)].into_iter().chain(order.iter().copied()).chain(direction).collect()
    }

    /// Adds a read for each element and each pattern that names a key.
    fn look_up(&self, patterns: &[&[u8]], store: &Store, batch: &mut Batch) -> Result<(), CommandError> {
        let patterns: Vec<_> = patterns.iter().filter_map(|pattern| Pattern::parse(pattern)).collect();
        if patterns.len() * self.elements.len() > MAX_LOOKUPS {
            return Err(CommandError::new(format!("ERR SORT would look up more than {MAX_LOOKUPS} keys")));
        }
        for (element, pattern) in self.elements.iter().flat_map(|it| patterns.iter().map(move |pattern| (it, pattern)))
        {
            let key = [pattern.before, element, pattern.after].concat();
            store.admits(key.len(), 0)?;
            let name: &[u8] = if pattern.field.is_some() { b"hget" } else { b"get" };
            batch.push([name, &key].into_iter().chain(pattern.field), store, Origin::Node);
        }
        Ok(())
    }

    /// Also drops the elements that `LIMIT` leaves out.
    fn put_in_order(&mut self, options: &Options<'_>, weights: &[Bytes]) -> Result<(), CommandError> {
        if options.by.is_some() {
            let weighed = weights.iter().map(string_of).zip(self.elements.drain(..)).map(|(weight, element)| {
                Ok(match (options.order, weight) {
                    (Order::Alphabetic, _) | (_, None) => (0.0, weight, element),
                    // Adding zero makes -0 and 0 the same number.
                    (_, Some(weight)) => (score::parse_leniently(weight).ok_or(NOT_NUMBERS)? + 0.0, None, element),
                })
            });
            let mut weighed: Vec<(f64, _, _)> = weighed.collect::<Result<_, CommandError>>()?;
            weighed.sort_by(|a, b| a.0.total_cmp(&b.0).then_with(|| (a.1, &a.2).cmp(&(b.1, &b.2))));
            self.elements = weighed.into_iter().map(|(.., element)| element).collect();
            if options.descending {
                self.elements.reverse();
            }
        }
        self.elements.drain(..options.skip.min(self.elements.len()));
        self.elements.truncate(options.take);
        Ok(())
    }

    fn values<'r>(&'r self, options: &Options<'_>, replies: &'r [Bytes]) -> Vec<Option<&'r [u8]>> {
        let (mut replies, mut values) = (replies.iter(), Vec::new());
        let patterns: &[&[u8]] = if options.gets.is_empty() { &[b"#"] } else { &options.gets };
        for element in &self.elements {
            for &pattern in patterns {
                values.push(match pattern {
                    b"#" => Some(&element[..]),
                    _ => Pattern::parse(pattern).and_then(|_| replies.next()).and_then(string_of),
                });
            }
        }
        values
    }
}

/// A key of the wrong kind counts as missing.
fn string_of(reply: &Bytes) -> Option<&[u8]> {
    if let Some(Value::Bulk(string)) = Value::of(reply) { Some(string) } else { None }
}

/// `before*after`, with `->field` at its end for a hash.
struct Pattern<'p> {
    before: &'p [u8],
    after: &'p [u8],
    field: Option<&'p [u8]>,
}

impl<'p> Pattern<'p> {
    fn parse(pattern: &'p [u8]) -> Option<Self> {
        let star = memchr::memchr(b'*', pattern)?;
        let (before, rest) = (&pattern[..star], &pattern[star + 1..]);
        Some(match memchr::memmem::find(rest, b"->").filter(|&arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self { before, after: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self { before, after: rest, field: None },
        })
    }
}
