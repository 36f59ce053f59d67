//! Sets. Their unions, intersections and differences are in [`algebra`](super::algebra).

use ringcache_store::{Edit, Set};

use super::{
    CommandError, Context, EventClass, Locked, Outcome, Request, ScanOptions, Scanned,
    sampling::{self, Sample},
};

fn read<'t>(txn: &'t mut Locked, request: Request) -> Result<Set<'t>, CommandError> {
    Ok(txn.read::<Set>(request.key(1))?.unwrap_or_default())
}

pub fn sadd(cx: &mut Context, request: Request) -> Outcome {
    let added = cx.txn.edit(request.key(1), cx.growth(request.args_from(2)), |set: &mut Edit<Set>| {
        request.args_from(2).filter(|member| set.insert(member)).count()
    })?;
    if added > 0 {
        cx.notify(EventClass::Set, "sadd", request.key(1));
    }
    cx.reply.integer(added);
    Ok(())
}

pub fn srem(cx: &mut Context, request: Request) -> Outcome {
    let removed = cx.shrink(request.key(1), (EventClass::Set, "srem"), |set: &mut Edit<Set>| {
        request.args_from(2).filter(|member| set.remove(member)).count()
    })?;
    cx.reply.integer(removed);
    Ok(())
}

pub fn smove(cx: &mut Context, request: Request) -> Outcome {
    let (from, to, member) = (request.key(1), request.key(2), request.arg(3));
    let Some(found) = cx.txn.inspect::<Set>(from)?.map(|set| set.contains(member)) else {
        cx.reply.flag(false);
        return Ok(());
    };
    cx.txn.inspect::<Set>(to)?;
    if found && from.bytes != to.bytes {
        // Adding comes first, since only that can be refused.
        let added = cx.txn.edit(to, cx.growth([member]), |set: &mut Edit<Set>| set.insert(member))?;
        cx.shrink(from, (EventClass::Set, "srem"), |set: &mut Edit<Set>| set.remove(member).into())?;
        if added {
            cx.notify(EventClass::Set, "sadd", to);
        }
    }
    cx.reply.flag(found);
    Ok(())
}

pub fn spop(cx: &mut Context, request: Request) -> Outcome {
    if request.words() > 3 {
        return Err(CommandError::SYNTAX);
    }
    let (key, count) = (request.key(1), request.pop_count()?);
    let chosen: Vec<Box<[u8]>> = {
        let set = cx.txn.inspect::<Set>(key)?.unwrap_or_default();
        let places = sampling::distinct(set.len(), count.unwrap_or(1), cx.node.chance())?;
        let members = || places.iter().filter_map(|&place| set.nth(place));
        match count {
            Some(_) => cx.reply.set(places.len()).members(members())?,
            None => _ = cx.reply.optional(members().next()),
        }
        if cx.reply.is_cut_short() {
            return Ok(());
        }
        members().map(Box::from).collect()
    };
    cx.shrink(key, (EventClass::Set, "spop"), |set: &mut Edit<Set>| {
        chosen.iter().filter(|member| set.remove(member)).count()
    })?;
    Ok(())
}

pub fn scard(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(read(cx.txn, request)?.len());
    Ok(())
}

pub fn sismember(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.flag(read(cx.txn, request)?.contains(request.arg(2)));
    Ok(())
}

pub fn smismember(cx: &mut Context, request: Request) -> Outcome {
    let set = read(cx.txn, request)?;
    request.args_from(2).fold(cx.reply.array(request.words() - 2), |reply, member| reply.flag(set.contains(member)));
    Ok(())
}

pub fn smembers(cx: &mut Context, request: Request) -> Outcome {
    let set = read(cx.txn, request)?;
    cx.reply.set(set.len()).members(set.iter())
}

pub fn srandmember(cx: &mut Context, request: Request) -> Outcome {
    let (sample, set) = (Sample::parse(request, None)?, read(cx.txn, request)?);
    let Some(sample) = sample else {
        cx.reply.optional(set.random(|bound| cx.node.chance().below(bound)));
        return Ok(());
    };
    let places = sample.draw(set.len(), cx.node.chance())?;
    cx.reply.array(places.len()).members(places.iter().filter_map(|&place| set.nth(place)))
}

pub fn sscan(cx: &mut Context, request: Request) -> Outcome {
    let (cursor, set) = (ScanOptions::cursor(request.arg(2))?, read(cx.txn, request)?);
    let (options, mut found) = (ScanOptions::of_collection(request, Scanned::Members, set.len())?, Vec::new());
    let next = set.scan(cursor, options.count, |member| found.extend(options.matches(member).then_some(member)));
    cx.reply.page(next, found.len()).members(found)
}
