//! A primary's part in work that spans shards, as release 0.2 does it: the internal commands that hold keys, write to them and let them go.

use ringcache_store::{DATABASES, Entry, Key, WatchToken};
use ringcache_topology::{Offset, Slot};

use super::{CommandError, Context, KeyUse, Outcome, Request, databases};
use crate::{
    log::effects::{self, Entries},
    resp::Value,
    state::{Denial, HoldId},
};

/// `slots id lease room [want key]…`: holds the keys for `lease` milliseconds, and answers with a [`Grant`]. It counts
/// as a write, so a shard that could not take the work's effects refuses before any other has been changed.
pub const HOLD: &str = "ring.hold";
/// The same, for work that only reads.
pub const HOLD_TO_READ: &str = "ring.hold.read";
/// `slots id last entry`: applies a log entry to held keys, and ends the hold if `last` is 1. It answers 0 and changes
/// nothing if the hold has ended.
pub const COMMIT: &str = "ring.commit";
/// `id`: starts the lease again, and says whether the hold was still there.
pub const RENEW: &str = "ring.renew";
/// `id`: ends a hold.
pub const RELEASE: &str = "ring.release";
/// `offset`: whether the log up to there would survive a failover as well as older data would.
pub const COPIED: &str = "ring.copied";
/// `slots`: how many milliseconds ago a [`COMMIT`] last wrote to one of them, or null.
pub const AGE: &str = "ring.age";
/// `slots hits misses`: counts the reads that some work made on its copy of the keys.
pub const READS: &str = "ring.reads";

const MALFORMED: CommandError = CommandError::fixed("ERR malformed request for work across shards");
/// What a key takes in an answer and in a scratch store, beside its value.
const BYTES_PER_KEY: u64 = 64;

/// How much of a key some work has to know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// Whether it is there, which is enough to count it or delete it.
    #[default]
    Presence,
    Value,
}

impl Depth {
    /// The keys that a request names, each with what the request has to know of it.
    pub fn of_keys(request: Request<'_>) -> impl Iterator<Item = (Key<'_>, Self)> {
        let key_use = request.command.key_use;
        let depth = move |at| match key_use {
            KeyUse::Presence => Self::Presence,
            KeyUse::Destination(position) if usize::from(position) == at => Self::Presence,
            KeyUse::Sort | KeyUse::Search if at > 1 => Self::Presence,
            KeyUse::CopyToKey | KeyUse::CopyToDatabase if at == 2 => Self::Presence,
            _ => Self::Value,
        };
        let moved_to = (key_use == KeyUse::MoveToDatabase).then(|| databases::parse(request.arg(2)).ok()).flatten();
        let moved_to = moved_to.map(|database| (request.key(1).in_db(database), Self::Presence));
        request.key_positions().map(move |at| (request.key(at), depth(at))).chain(moved_to)
    }
}

/// What is asked about one held key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Want {
    pub depth: Depth,
    /// The token of a `WATCH` that must still hold.
    pub watch: Option<u64>,
}

impl Want {
    pub fn encode(self, database: u8) -> Vec<u8> {
        [database, self.depth as u8].into_iter().chain(self.watch.into_iter().flat_map(u64::to_be_bytes)).collect()
    }

    fn decode(word: &[u8]) -> Option<(Self, u8)> {
        let [database @ ..DATABASES, depth, ref token @ ..] = *word else { return None };
        let depth = if depth == Depth::Value as u8 { Depth::Value } else { Depth::Presence };
        Some((Self { depth, watch: token.try_into().ok().map(u64::from_be_bytes) }, database))
    }
}

/// A primary's answer to [`HOLD`].
pub enum Grant<'a> {
    /// The keys are held. `contents` has log entries that recreate them, and they take `bytes` of memory.
    Held {
        bytes: usize,
        contents: &'a [u8],
    },
    /// The keys take this much memory, which is more than the room.
    TooLarge {
        bytes: usize,
    },
    Denied(Denial),
    WatchBroken,
}

impl<'a> Grant<'a> {
    pub fn decode(reply: &'a [u8]) -> Option<Self> {
        Some(match Value::of(reply)? {
            Value::Integer(ahead) => Self::Denied(Denial::Busy { ahead: ahead as usize }),
            Value::Status(b"CLOSED") => Self::Denied(Denial::Closed),
            Value::Status(b"CHANGED") => Self::WatchBroken,
            Value::Array(parts) => match parts[..] {
                [Value::Integer(bytes)] => Self::TooLarge { bytes: bytes as usize },
                [Value::Integer(bytes), Value::Bulk(contents)] => Self::Held { bytes: bytes as usize, contents },
                _ => return None,
            },
            _ => return None,
        })
    }
}

/// The argument that names some slots, without the cost of a whole set of them.
pub fn encode_slots(slots: impl Iterator<Item = u16>) -> Vec<u8> {
    let mut slots: Vec<u16> = slots.collect();
    slots.sort_unstable();
    slots.dedup();
    slots.into_iter().flat_map(|slot| [slot.to_be_bytes(); 2]).flatten().collect()
}

fn id(request: Request, at: usize) -> Result<HoldId, CommandError> {
    request.arg(at).try_into().map(|bytes| HoldId(u64::from_be_bytes(bytes))).map_err(|_| MALFORMED)
}

pub(super) fn hold(cx: &mut Context, request: Request) -> Outcome {
    let (holds, id) = (cx.node.holds(), id(request, 2)?);
    let (lease_ms, room_bytes) = (request.integer(3)?.unsigned_abs(), request.integer(4)?.unsigned_abs());
    let wanted = request.args_from(5).step_by(2).zip(request.args_from(6).step_by(2)).map(|(want, name)| {
        let ((want, database), key) = (Want::decode(want)?, cx.node.store().key(name));
        cx.txn.holds(key.place.slot()).then_some((want, key.in_db(database)))
    });
    let wanted: Vec<(Want, Key)> = wanted.collect::<Option<_>>().ok_or(MALFORMED)?;
    if wanted.iter().any(|(_, key)| cx.node.locks().blocks(key.place, None)) {
        return Ok(_ = cx.reply.integer(0));
    }
    match holds.acquire(id, wanted.iter().map(|(_, key)| key.place), cx.clock_ms, lease_ms) {
        Ok(()) => {}
        Err(Denial::Busy { ahead }) => return Ok(_ = cx.reply.integer(ahead)),
        Err(Denial::Closed) => return Ok(_ = cx.reply.status("CLOSED")),
    }
    let (mut bytes, mut unchanged) = (0, true);
    for &(want, key) in &wanted {
        let value = if want.depth == Depth::Value { cx.txn.get(key) } else { None };
        bytes += BYTES_PER_KEY + key.bytes.len() as u64 + value.map_or(0, Entry::footprint_bytes);
        unchanged &= want.watch.is_none_or(|token| cx.txn.is_unchanged(key, WatchToken(token)));
    }
    // The keys have been used, but only the work knows which of them it reads, and how often.
    cx.txn.forget_traffic();
    if !unchanged {
        cx.reply.status("CHANGED");
    } else if bytes > room_bytes {
        cx.reply.array(1).integer(bytes);
    } else {
        let contents = dump(cx, &wanted);
        cx.reply.array(2).integer(bytes).bulk(contents);
    }
    Ok(())
}

/// A key whose value is not wanted stands there as an empty string.
fn dump(cx: &mut Context, wanted: &[(Want, Key)]) -> Vec<u8> {
    let mut contents = Vec::new();
    for &(want, key) in wanted {
        match (cx.txn.peek(key).map(Entry::deadline), want.depth) {
            (None, _) => {}
            (Some(_), Depth::Value) => cx.txn.dump(key, |effect| effects::put_entry(effect, &mut contents)),
            (Some(deadline), Depth::Presence) => {
                let change = ringcache_store::Change::Put { value: b"", deadline, tag: None };
                effects::put_entry(ringcache_store::Effect::new(key.db(), key.bytes, change), &mut contents);
            }
        }
    }
    contents
}

pub(super) fn commit(cx: &mut Context, request: Request) -> Outcome {
    let (node, id) = (cx.node, id(request, 2)?);
    let effects = Entries::decode(request.arg(4)).map_err(|_| MALFORMED)?.effects;
    let places = effects.iter().map(|effect| {
        let (database, name) = effect.key().filter(|_| effect.source().is_none())?;
        Some(node.store().place(name).in_db(database)).filter(|place| cx.txn.holds(place.slot()))
    });
    let places: Vec<_> = places.collect::<Option<_>>().ok_or(MALFORMED)?;
    let held = node.holds().renew(id, cx.clock_ms);
    if held {
        for (effect, place) in effects.into_iter().zip(places) {
            cx.txn.apply(effect);
            node.fill_leases().void(place);
            node.holds().note_rewrite(Slot::wrapping(place.slot()), cx.clock_ms);
        }
    }
    if request.arg(3) == b"1" {
        node.holds().release(id);
    }
    cx.reply.flag(held);
    Ok(())
}

pub(super) fn renew(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.flag(cx.node.holds().renew(id(request, 1)?, cx.clock_ms));
    Ok(())
}

pub(super) fn release(cx: &mut Context, request: Request) -> Outcome {
    cx.node.holds().release(id(request, 1)?);
    cx.reply.ok();
    Ok(())
}

pub(super) fn copied(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.flag(cx.node.log().replicas_at(Offset(request.integer(1)? as u64)) > 0);
    Ok(())
}

pub(super) fn age(cx: &mut Context, request: Request) -> Outcome {
    match cx.node.holds().rewritten_ago_ms(request.slots(), cx.clock_ms) {
        Some(age_ms) => cx.reply.integer(age_ms),
        None => cx.reply.null(),
    };
    Ok(())
}

pub(super) fn reads(cx: &mut Context, request: Request) -> Outcome {
    let slot = request.slots().next().ok_or(MALFORMED)?;
    cx.txn.count_reads(slot.number(), request.integer(2)?.unsigned_abs(), request.integer(3)?.unsigned_abs());
    cx.reply.ok();
    Ok(())
}
