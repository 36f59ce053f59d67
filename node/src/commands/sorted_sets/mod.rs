//! Sorted sets, one member at a time. Their unions, intersections and differences are in [`algebra`](super::algebra).

mod bounds;
pub mod pops;
pub mod ranges;

use ringcache_store::{Edit, Growth, SortedSet};

use super::{
    CommandError, Context, EventClass, Locked, Outcome, Request, ScanOptions, Scanned, sampling::Sample, score,
};

fn read<'t>(txn: &'t mut Locked, request: Request) -> Result<SortedSet<'t>, CommandError> {
    Ok(txn.read::<SortedSet>(request.key(1))?.unwrap_or_default())
}

/// The options of `ZADD`.
#[derive(Default)]
struct Adding {
    only_new: bool,
    only_old: bool,
    only_up: bool,
    only_down: bool,
    counts_changes: bool,
    increments: bool,
}

impl Adding {
    /// Takes the options, and returns where the first score is.
    fn parse(&mut self, request: Request) -> Result<usize, CommandError> {
        let mut at = 2;
        while at < request.words() {
            *match request.keyword(at).as_bytes() {
                b"NX" => &mut self.only_new,
                b"XX" => &mut self.only_old,
                b"GT" => &mut self.only_up,
                b"LT" => &mut self.only_down,
                b"CH" => &mut self.counts_changes,
                b"INCR" => &mut self.increments,
                _ => break,
            } = true;
            at += 1;
        }
        let left = request.words() - at;
        Err(if left == 0 || !left.is_multiple_of(2) {
            CommandError::SYNTAX
        } else if self.only_new && self.only_old {
            CommandError::fixed("ERR XX and NX options at the same time are not compatible")
        } else if u8::from(self.only_new) + u8::from(self.only_up) + u8::from(self.only_down) > 1 {
            CommandError::fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
        } else if self.increments && left > 2 {
            CommandError::fixed("ERR INCR option supports a single increment-element pair")
        } else {
            return Ok(at);
        })
    }

    /// The score that a member is to have, or `None` if the options leave it alone.
    fn decide(&self, old: Option<f64>, given: f64) -> Result<Option<f64>, CommandError> {
        let Some(old) = old else { return Ok((!self.only_old).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(CommandError::fixed("ERR resulting score is not a number (NaN)"));
        }
        Ok((!(self.only_new || self.only_up && new <= old || self.only_down && new >= old)).then_some(new))
    }
}

fn add(cx: &mut Context, request: Request, mut options: Adding) -> Outcome {
    let first = options.parse(request)?;
    let scores: Vec<f64> = request.args_from(first).step_by(2).map(score::argument).collect::<Result<_, _>>()?;
    let members = request.args_from(first + 1).step_by(2);
    let growth = if options.only_old { Growth::NONE } else { cx.growth(members.clone()) };
    let (mut added, mut changed, mut last) = (0, 0, None);
    // Only an increment can fail in here, and it has one member.
    cx.txn.edit(request.key(1), growth, |set: &mut Edit<SortedSet>| -> Outcome {
        for (member, given) in members.zip(scores) {
            let old = set.score(member);
            last = options.decide(old, given)?;
            if let Some(new) = last.filter(|&new| old != Some(new)) {
                set.insert(member, new);
                (added, changed) = (added + usize::from(old.is_none()), changed + 1);
            }
        }
        Ok(())
    })??;
    if changed > 0 {
        cx.notify(EventClass::SortedSet, if options.increments { "zincr" } else { "zadd" }, request.key(1));
    }
    match options.increments {
        true => cx.reply.score(last),
        false => cx.reply.integer(if options.counts_changes { changed } else { added }),
    };
    Ok(())
}

pub fn zadd(cx: &mut Context, request: Request) -> Outcome {
    add(cx, request, Adding::default())
}

pub fn zincrby(cx: &mut Context, request: Request) -> Outcome {
    add(cx, request, Adding { increments: true, ..Adding::default() })
}

pub fn zrem(cx: &mut Context, request: Request) -> Outcome {
    let removed = cx.shrink(request.key(1), (EventClass::SortedSet, "zrem"), |set: &mut Edit<SortedSet>| {
        request.args_from(2).filter(|member| set.remove(member)).count()
    })?;
    cx.reply.integer(removed);
    Ok(())
}

pub fn zcard(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(read(cx.txn, request)?.len());
    Ok(())
}

pub fn zscore(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.score(read(cx.txn, request)?.score(request.arg(2)));
    Ok(())
}

pub fn zmscore(cx: &mut Context, request: Request) -> Outcome {
    let set = read(cx.txn, request)?;
    let mut items = cx.reply.array(request.words() - 2).items();
    request.args_from(2).try_for_each(|member| match set.score(member) {
        Some(score) => items.score(score),
        None => items.optional(None),
    })
}

fn rank(cx: &mut Context, request: Request, reversed: bool) -> Outcome {
    let with_score = match request.words() {
        3 => false,
        4 if request.keyword(3).as_bytes() == b"WITHSCORE" => true,
        4 => return Err(CommandError::SYNTAX),
        _ => return Err(CommandError::arity(request.command.name)),
    };
    let (set, member) = (read(cx.txn, request)?, request.arg(2));
    match (set.rank(member).map(|rank| if reversed { set.len() - 1 - rank } else { rank }), with_score) {
        (Some(rank), true) => cx.reply.array(2).integer(rank).score(set.score(member)),
        (Some(rank), false) => cx.reply.integer(rank),
        (None, true) => cx.reply.null_array(),
        (None, false) => cx.reply.null(),
    };
    Ok(())
}

pub fn zrank(cx: &mut Context, request: Request) -> Outcome {
    rank(cx, request, false)
}

pub fn zrevrank(cx: &mut Context, request: Request) -> Outcome {
    rank(cx, request, true)
}

pub fn zrandmember(cx: &mut Context, request: Request) -> Outcome {
    let (sample, set) = (Sample::parse(request, Some(b"WITHSCORES"))?, read(cx.txn, request)?);
    let Some(sample) = sample else {
        cx.reply.optional(set.random(|bound| cx.node.chance().below(bound)).map(|(member, _)| member));
        return Ok(());
    };
    let ranks = sample.draw(set.len(), cx.node.chance())?;
    cx.reply.ranked(ranks.len(), ranks.iter().filter_map(|&rank| set.nth(rank)), sample.paired)
}

pub fn zscan(cx: &mut Context, request: Request) -> Outcome {
    let (cursor, set) = (ScanOptions::cursor(request.arg(2))?, read(cx.txn, request)?);
    let (options, mut found) = (ScanOptions::of_collection(request, Scanned::Members, set.len())?, Vec::new());
    let next = set.scan(cursor, options.count, |member, score| {
        found.extend(options.matches(member).then_some((member, score)));
    });
    let mut items = cx.reply.page(next, found.len() * 2).items();
    found.into_iter().try_for_each(|(member, score)| items.bulk(member).and_then(|()| items.score_as_bulk(score)))
}
