//! Hashes.

pub mod combined;
pub mod deadlines;

use ringcache_store::{Deadline, Edit, Hash};

use super::{
    CommandError, Context, EventClass, Locked, Outcome, Request, ScanOptions, Scanned, float::Float, sampling::Sample,
};
use crate::resp::parse_integer;

fn read<'t>(txn: &'t mut Locked, request: Request) -> Result<Hash<'t>, CommandError> {
    Ok(txn.read::<Hash>(request.key(1))?.unwrap_or_default())
}

/// Returns how many of the fields are new.
fn insert_pairs(cx: &mut Context, request: Request) -> Result<usize, CommandError> {
    if !request.words().is_multiple_of(2) {
        return Err(CommandError::arity(request.command.name));
    }
    let pairs = request.args_from(2).step_by(2).zip(request.args_from(3).step_by(2));
    let added = match request.words() == 4 && cx.txn.replace_field(request.key(1), request.arg(2), request.arg(3)) {
        true => 0,
        false => cx.txn.edit(request.key(1), cx.growth(request.args_from(2)), |hash: &mut Edit<Hash>| {
            pairs.filter(|(name, value)| hash.insert(name, value, Deadline::NEVER)).count()
        })?,
    };
    cx.notify(EventClass::Hash, "hset", request.key(1));
    Ok(added)
}

pub fn hset(cx: &mut Context, request: Request) -> Outcome {
    let added = insert_pairs(cx, request)?;
    cx.reply.integer(added);
    Ok(())
}

pub fn hmset(cx: &mut Context, request: Request) -> Outcome {
    insert_pairs(cx, request)?;
    cx.reply.ok();
    Ok(())
}

pub fn hsetnx(cx: &mut Context, request: Request) -> Outcome {
    if cx.txn.inspect::<Hash>(request.key(1))?.is_some_and(|hash| hash.get(request.arg(2)).is_some()) {
        cx.reply.flag(false);
        return Ok(());
    }
    hset(cx, request)
}

pub fn hdel(cx: &mut Context, request: Request) -> Outcome {
    let removed = cx.shrink(request.key(1), (EventClass::Hash, "hdel"), |hash: &mut Edit<Hash>| {
        request.args_from(2).filter(|name| hash.remove(name)).count()
    })?;
    cx.reply.integer(removed);
    Ok(())
}

/// Replaces a field's number, which is 0 if it is missing, with what `add` makes of it. The field keeps its deadline.
fn increase<T: ToString>(
    cx: &mut Context,
    request: Request,
    add: impl FnOnce(&[u8]) -> Result<T, CommandError>,
) -> Result<T, CommandError> {
    let (key, name) = (request.key(1), request.arg(2));
    let (sum, deadline) = match cx.txn.inspect::<Hash>(key)?.unwrap_or_default().get(name) {
        Some(field) => (add(field.value)?, field.deadline),
        None => (add(b"0")?, Deadline::NEVER),
    };
    let text = sum.to_string();
    if !cx.txn.replace_field(key, name, text.as_bytes()) {
        let growth = cx.growth([name, text.as_bytes()]);
        cx.txn.edit(key, growth, |hash: &mut Edit<Hash>| hash.insert(name, text.as_bytes(), deadline))?;
    }
    cx.notify(EventClass::Hash, request.command.name, key);
    Ok(sum)
}

pub fn hincrby(cx: &mut Context, request: Request) -> Outcome {
    let amount = request.integer(3)?;
    let sum = increase(cx, request, |old| {
        let old = parse_integer(old).ok_or(CommandError::fixed("ERR hash value is not an integer"))?;
        old.checked_add(amount).ok_or(CommandError::OVERFLOW)
    })?;
    cx.reply.integer(sum);
    Ok(())
}

pub fn hincrbyfloat(cx: &mut Context, request: Request) -> Outcome {
    let amount = Float::parse(request.arg(3)).ok_or(CommandError::NOT_FLOAT)?;
    if !amount.is_finite() {
        return Err(CommandError::fixed("ERR value is NaN or Infinity"));
    }
    let sum = increase(cx, request, |old| {
        let old = Float::parse(old).ok_or(CommandError::fixed("ERR hash value is not a float"))?;
        old.plus(amount).to_decimal().ok_or(CommandError::NOT_FINITE)
    })?;
    cx.reply.bulk(sum);
    Ok(())
}

pub fn hget(cx: &mut Context, request: Request) -> Outcome {
    let now_ms = cx.txn.now_ms();
    match cx.txn.get(request.key(1)) {
        Some(hash) => hash.with_field(request.arg(2), now_ms, |value| _ = cx.reply.optional(value))?,
        None => _ = cx.reply.null(),
    }
    Ok(())
}

pub fn hmget(cx: &mut Context, request: Request) -> Outcome {
    let hash = read(cx.txn, request)?;
    let mut items = cx.reply.array(request.words() - 2).items();
    request.args_from(2).try_for_each(|name| items.optional(hash.get(name).map(|field| field.value)))
}

pub fn hexists(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.flag(read(cx.txn, request)?.get(request.arg(2)).is_some());
    Ok(())
}

pub fn hstrlen(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(read(cx.txn, request)?.get(request.arg(2)).map_or(0, |field| field.value.len()));
    Ok(())
}

pub fn hlen(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(read(cx.txn, request)?.len());
    Ok(())
}

pub fn hgetall(cx: &mut Context, request: Request) -> Outcome {
    let hash = read(cx.txn, request)?;
    cx.reply.map(hash.len()).members(hash.iter().flat_map(|field| [field.name, field.value]))
}

pub fn hkeys(cx: &mut Context, request: Request) -> Outcome {
    let hash = read(cx.txn, request)?;
    cx.reply.array(hash.len()).members(hash.iter().map(|field| field.name))
}

pub fn hvals(cx: &mut Context, request: Request) -> Outcome {
    let hash = read(cx.txn, request)?;
    cx.reply.array(hash.len()).members(hash.iter().map(|field| field.value))
}

pub fn hrandfield(cx: &mut Context, request: Request) -> Outcome {
    let (sample, hash) = (Sample::parse(request, Some(b"WITHVALUES"))?, read(cx.txn, request)?);
    let Some(sample) = sample else {
        cx.reply.optional(hash.random(|bound| cx.node.chance().below(bound)).map(|field| field.name));
        return Ok(());
    };
    let (places, nested) = (sample.draw(hash.len(), cx.node.chance())?, cx.reply.is_resp3());
    let mut fields = hash.select(&places);
    if !sample.paired {
        return cx.reply.array(places.len()).members(fields.map(|field| field.name));
    }
    let mut items = cx.reply.pairs(places.len(), nested);
    fields.try_for_each(|field| {
        items.begin_pair(nested)?;
        items.bulk(field.name).and_then(|()| items.bulk(field.value))
    })
}

pub fn hscan(cx: &mut Context, request: Request) -> Outcome {
    let (cursor, hash) = (ScanOptions::cursor(request.arg(2))?, read(cx.txn, request)?);
    let (options, mut found) = (ScanOptions::of_collection(request, Scanned::Fields, hash.len())?, Vec::new());
    let next = hash.scan(cursor, options.count, |field| {
        if options.matches(field.name) {
            found.push(field.name);
            found.extend(options.values.then_some(field.value));
        }
    });
    cx.reply.page(next, found.len()).members(found)
}
