//! Taking the lowest or the highest members of a sorted set.

use std::ops::Range;

use ringcache_store::{Edit, Key, SortedSet};

use crate::commands::{
    CommandError, Context, EventClass, Outcome, Request,
    arguments::{MultiplePop, directed, end_of},
};

/// The reply comes first, so that nothing is taken if it would be too large.
fn take(cx: &mut Context, key: Key, count: usize, highest: bool, nested: bool) -> Outcome {
    let ranks = {
        let set = cx.txn.inspect::<SortedSet>(key)?.unwrap_or_default();
        let ranks = end_of(0..set.len(), count, highest);
        cx.reply.scored_pairs(ranks.len(), directed(set.range(ranks.clone()), highest), nested)?;
        ranks
    };
    discard(cx, key, ranks, highest)
}

fn discard(cx: &mut Context, key: Key, ranks: Range<usize>, highest: bool) -> Outcome {
    if cx.reply.is_cut_short() {
        return Ok(());
    }
    let event = (EventClass::SortedSet, if highest { "zpopmax" } else { "zpopmin" });
    cx.shrink(key, event, |set: &mut Edit<SortedSet>| set.remove_range(ranks)).map(drop)
}

fn pop(cx: &mut Context, request: Request, highest: bool) -> Outcome {
    if request.words() > 3 {
        return Err(CommandError::SYNTAX);
    }
    let count = request.pop_count()?;
    take(cx, request.key(1), count.unwrap_or(1), highest, count.is_some() && cx.reply.is_resp3())
}

pub fn zpopmin(cx: &mut Context, request: Request) -> Outcome {
    pop(cx, request, false)
}

pub fn zpopmax(cx: &mut Context, request: Request) -> Outcome {
    pop(cx, request, true)
}

fn pop_first_found(cx: &mut Context, request: Request, highest: bool) -> Outcome {
    request.check_pop_timeout()?;
    for key in request.keys() {
        let Some(set) = cx.txn.inspect::<SortedSet>(key)? else { continue };
        let (ranks, mut items) = (end_of(0..set.len(), 1, highest), cx.reply.items());
        items.array(3)?;
        items.bulk(key.bytes)?;
        set.range(ranks.clone())
            .try_for_each(|(member, score)| items.bulk(member).and_then(|()| items.score(score)))?;
        return discard(cx, key, ranks, highest);
    }
    cx.reply.null_array();
    Ok(())
}

pub fn bzpopmin(cx: &mut Context, request: Request) -> Outcome {
    pop_first_found(cx, request, false)
}

pub fn bzpopmax(cx: &mut Context, request: Request) -> Outcome {
    pop_first_found(cx, request, true)
}

pub fn zmpop(cx: &mut Context, request: Request) -> Outcome {
    let MultiplePop { keys, back, count } = MultiplePop::parse(request, [b"MIN", b"MAX"])?;
    for key in keys {
        if cx.txn.inspect::<SortedSet>(key)?.is_some() {
            cx.reply.array(2).bulk(key.bytes);
            return take(cx, key, count, back, true);
        }
    }
    cx.reply.null_array();
    Ok(())
}
