//! Pushing to and popping from the ends of lists. The left end is the front.

use ringcache_store::{Edit, Key, List};

use crate::commands::{
    CommandError, Context, EventClass, Outcome, Request,
    arguments::{MultiplePop, directed, end_of},
};

const ENDS: [&[u8]; 2] = [b"LEFT", b"RIGHT"];

/// Returns the new length.
fn add<'e>(
    cx: &mut Context,
    key: Key,
    elements: impl Iterator<Item = &'e [u8]> + Clone,
    back: bool,
) -> Result<usize, CommandError> {
    let len = cx.txn.edit(key, cx.growth(elements.clone()), |list: &mut Edit<List>| {
        elements.for_each(|element| if back { list.push_back(element) } else { list.push_front(element) });
        list.len()
    })?;
    cx.notify(EventClass::List, if back { "rpush" } else { "lpush" }, key);
    Ok(len)
}

fn discard(cx: &mut Context, key: Key, count: usize, back: bool) -> Outcome {
    cx.shrink(key, (EventClass::List, if back { "rpop" } else { "lpop" }), |list: &mut Edit<List>| {
        let places = end_of(0..list.len(), count, back);
        list.remove_range(places)
    })?;
    Ok(())
}

fn push(cx: &mut Context, request: Request, back: bool, creates: bool) -> Outcome {
    let allowed = creates || cx.txn.inspect::<List>(request.key(1))?.is_some();
    let len = if allowed { add(cx, request.key(1), request.args_from(2), back)? } else { 0 };
    cx.reply.integer(len);
    Ok(())
}

pub fn lpush(cx: &mut Context, request: Request) -> Outcome {
    push(cx, request, false, true)
}

pub fn rpush(cx: &mut Context, request: Request) -> Outcome {
    push(cx, request, true, true)
}

pub fn lpushx(cx: &mut Context, request: Request) -> Outcome {
    push(cx, request, false, false)
}

pub fn rpushx(cx: &mut Context, request: Request) -> Outcome {
    push(cx, request, true, false)
}

/// Pops an array of `count` elements, or else one. The reply comes first, so that nothing is taken if it would be too
/// large.
fn take(cx: &mut Context, key: Key, count: Option<usize>, back: bool) -> Outcome {
    {
        let list = cx.txn.inspect::<List>(key)?.unwrap_or_default();
        let mut elements = list.range(end_of(0..list.len(), count.unwrap_or(1), back));
        match count {
            None => _ = cx.reply.optional(elements.next()),
            Some(_) if list.is_empty() => _ = cx.reply.null_array(),
            Some(_) => cx.reply.array(elements.len()).members(directed(elements, back))?,
        }
    }
    if cx.reply.is_cut_short() { Ok(()) } else { discard(cx, key, count.unwrap_or(1), back) }
}

fn pop(cx: &mut Context, request: Request, back: bool) -> Outcome {
    if request.words() > 3 {
        return Err(CommandError::arity(request.command.name));
    }
    take(cx, request.key(1), request.pop_count()?, back)
}

pub fn lpop(cx: &mut Context, request: Request) -> Outcome {
    pop(cx, request, false)
}

pub fn rpop(cx: &mut Context, request: Request) -> Outcome {
    pop(cx, request, true)
}

fn pop_first_found(cx: &mut Context, request: Request, back: bool) -> Outcome {
    request.check_pop_timeout()?;
    for key in request.keys() {
        if cx.txn.inspect::<List>(key)?.is_some() {
            cx.reply.array(2).bulk(key.bytes);
            return take(cx, key, None, back);
        }
    }
    cx.reply.null_array();
    Ok(())
}

pub fn blpop(cx: &mut Context, request: Request) -> Outcome {
    pop_first_found(cx, request, false)
}

pub fn brpop(cx: &mut Context, request: Request) -> Outcome {
    pop_first_found(cx, request, true)
}

pub fn lmpop(cx: &mut Context, request: Request) -> Outcome {
    let MultiplePop { keys, back, count } = MultiplePop::parse(request, ENDS)?;
    for key in keys {
        if cx.txn.inspect::<List>(key)?.is_some() {
            cx.reply.array(2).bulk(key.bytes);
            return take(cx, key, Some(count), back);
        }
    }
    cx.reply.null_array();
    Ok(())
}

fn transfer(cx: &mut Context, request: Request, from_back: bool, to_back: bool) -> Outcome {
    request.check_pop_timeout()?;
    let (from, to) = (request.key(1), request.key(2));
    let source = cx.txn.inspect::<List>(from)?;
    let element = source.and_then(|list| list.get(if from_back { list.len() - 1 } else { 0 }).map(<[u8]>::to_vec));
    cx.reply.optional(element.as_deref());
    let Some(element) = element.filter(|_| !cx.reply.is_cut_short()) else { return Ok(()) };
    // Pushing comes first: only that can be refused, and a list that is rotated is then never empty.
    add(cx, to, std::iter::once(&element[..]), to_back)?;
    discard(cx, from, 1, from_back)
}

pub fn lmove(cx: &mut Context, request: Request) -> Outcome {
    transfer(cx, request, request.either(3, ENDS)?, request.either(4, ENDS)?)
}

pub fn rpoplpush(cx: &mut Context, request: Request) -> Outcome {
    transfer(cx, request, true, false)
}
