//! Places, as the members of a sorted set.

mod earth;
pub mod search;

use earth::Place;
use ringcache_store::{Edit, SortedSet};

use super::{CommandError, Context, EventClass, Outcome, Request, replies::Items, score};

/// A longitude, and the latitude after it.
fn place_at(request: Request, at: usize) -> Result<Place, CommandError> {
    let (longitude, latitude) = (score::argument(request.arg(at))?, score::argument(request.arg(at + 1))?);
    let invalid = || CommandError::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    Some(Place { longitude, latitude }).filter(|place| place.is_on_the_map()).ok_or_else(invalid)
}

/// The metres in the unit that a word names.
fn unit_at(request: Request, at: usize) -> Result<f64, CommandError> {
    match request.keyword(at).as_bytes() {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(CommandError::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

impl Items<'_, '_> {
    fn distance(&mut self, distance: f64) -> Outcome {
        self.bulk(format!("{distance:.4}").as_bytes())
    }

    fn place(&mut self, Place { longitude, latitude }: Place) -> Outcome {
        self.array(2)?;
        let digits = [longitude, latitude].map(|degrees| format!("{degrees:.17}"));
        digits.iter().try_for_each(|digits| self.double(digits.trim_end_matches('0').trim_end_matches('.')))
    }
}

pub fn geoadd(cx: &mut Context, request: Request) -> Outcome {
    let is_option = |&at: &usize| matches!(request.keyword(at).as_bytes(), b"NX" | b"XX" | b"CH");
    let (key, first) = (request.key(1), 2 + (2..request.words()).take_while(is_option).count());
    let has = |option: &[u8]| (2..first).any(|at| request.keyword(at).as_bytes() == option);
    let (only_new, only_old, counts_moved) = (has(b"NX"), has(b"XX"), has(b"CH"));
    if first == request.words() || !(request.words() - first).is_multiple_of(3) || only_new && only_old {
        return Err(CommandError::SYNTAX);
    }
    let place = |at| Ok((request.arg(at + 2), place_at(request, at)?.score()));
    let places = (first..request.words()).step_by(3).map(place).collect::<Result<Vec<_>, CommandError>>()?;
    let (mut added, mut moved) = (0usize, 0);
    cx.txn.edit(key, cx.growth(places.iter().map(|&(member, _)| member)), |set: &mut Edit<SortedSet>| {
        for &(member, score) in &places {
            match set.score(member) {
                None if !only_old => added += 1,
                Some(old) if !only_new && old != score => moved += 1,
                _ => continue,
            }
            set.insert(member, score);
        }
    })?;
    if added + moved > 0 {
        cx.notify(EventClass::SortedSet, "zadd", key);
    }
    cx.reply.integer(if counts_moved { added + moved } else { added });
    Ok(())
}

/// Replies with an item for each member that the request names.
fn for_each_member(cx: &mut Context, request: Request, write: fn(&mut Items, Option<Place>) -> Outcome) -> Outcome {
    let set = cx.txn.read::<SortedSet>(request.key(1))?.unwrap_or_default();
    let mut items = cx.reply.array(request.words() - 2).items();
    request.args_from(2).try_for_each(|member| write(&mut items, set.score(member).map(Place::of_score)))
}

pub fn geopos(cx: &mut Context, request: Request) -> Outcome {
    for_each_member(cx, request, |items, place| match place {
        Some(place) => items.place(place),
        None => items.null_array(),
    })
}

pub fn geohash(cx: &mut Context, request: Request) -> Outcome {
    for_each_member(cx, request, |items, place| items.optional(place.map(Place::geohash).as_ref().map(|it| &it[..])))
}

pub fn geodist(cx: &mut Context, request: Request) -> Outcome {
    let unit = match request.words() {
        4 => 1.0,
        5 => unit_at(request, 4)?,
        _ => return Err(CommandError::SYNTAX),
    };
    let set = cx.txn.read::<SortedSet>(request.key(1))?.unwrap_or_default();
    match [2, 3].map(|at| set.score(request.arg(at)).map(Place::of_score)) {
        [Some(from), Some(to)] => cx.reply.items().distance(from.metres_to(to) / unit),
        _ => cx.reply.items().optional(None),
    }
}
