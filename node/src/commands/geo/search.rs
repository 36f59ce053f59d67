//! Finding the places in a circle or a box: `GEOSEARCH`, and the older commands that say the same in another order.

use std::ops::Bound;

use ringcache_store::{Edit, Key, SortedSet};

use super::{
    earth::{Place, Shape},
    place_at, unit_at,
};
use crate::{
    commands::{CommandError, Context, EventClass, Outcome, Request, arguments::check_held, quoted, score},
    limits::MAX_HELD_MEMBERS,
};

/// The order of a command's words.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Radius,
    RadiusOfMember,
    Search,
    SearchAndStore,
}

#[derive(Default)]
struct Search<'a> {
    centre: Option<Place>,
    /// With the metres in its unit.
    shape: Option<(Shape, f64)>,
    with_distance: bool,
    with_score: bool,
    with_place: bool,
    is_descending: Option<bool>,
    count: Option<usize>,
    takes_any: bool,
    destination: Option<Key<'a>>,
    stores_distance: bool,
}

fn length_at(request: Request, at: usize, what: &str) -> Result<f64, CommandError> {
    score::parse(request.arg(at)).ok_or_else(|| CommandError::new(format!("ERR need numeric {what}")))
}

fn circle_at(request: Request, at: usize) -> Result<(Shape, f64), CommandError> {
    match length_at(request, at, "radius")? {
        ..0.0 => Err(CommandError::fixed("ERR radius cannot be negative")),
        radius => unit_at(request, at + 1).map(|unit| (Shape::Circle { radius: radius * unit }, unit)),
    }
}

fn box_at(request: Request, at: usize) -> Result<(Shape, f64), CommandError> {
    let (width, height) = (length_at(request, at, "width")?, length_at(request, at + 1, "height")?);
    if width.min(height) < 0.0 {
        return Err(CommandError::fixed("ERR height or width cannot be negative"));
    }
    unit_at(request, at + 2).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

/// A member with its score, and its distance in the shape's unit.
type Hit<'s> = (&'s [u8], f64, f64);

impl<'a> Search<'a> {
    fn parse(request: Request<'a>, form: Form, set: &SortedSet) -> Result<Self, CommandError> {
        // A key that is not there has no places to find, whichever member is named.
        let place_of = |at| match set.score(request.arg(at)) {
            None if !set.is_empty() => Err(CommandError::fixed("ERR could not decode requested zset member")),
            score => Ok(score.map(Place::of_score).unwrap_or_default()),
        };
        let (mut search, is_newer) = (Self::default(), matches!(form, Form::Search | Form::SearchAndStore));
        let mut at = match form {
            Form::Radius => {
                (search.centre, search.shape) = (Some(place_at(request, 2)?), Some(circle_at(request, 4)?));
                6
            }
            Form::RadiusOfMember => {
                search.centre = Some(place_of(2)?);
                search.shape = (!set.is_empty()).then(|| circle_at(request, 3)).transpose()?;
                5
            }
            Form::Search => 2,
            Form::SearchAndStore => {
                search.destination = Some(request.key(1));
                3
            }
        };
        // An option may be repeated, but not given together with its rival.
        let (mut centre_by, mut shape_by) = (None, None);
        while at < request.words() {
            let (option, more) = (request.keyword(at), request.words() - at - 1);
            let takes = match (option.as_bytes(), more) {
                (b"COUNT", 1..) => {
                    let count = usize::try_from(request.integer(at + 1)?).ok().filter(|&count| count > 0);
                    search.count = Some(count.ok_or(CommandError::fixed("ERR COUNT must be > 0"))?);
                    1
                }
                (name @ (b"STORE" | b"STOREDIST"), 1..) if !is_newer && request.command.writes() => {
                    (search.destination, search.stores_distance) = (Some(request.key(at + 1)), name == b"STOREDIST");
                    1
                }
                (b"FROMMEMBER", 1..) if is_newer && *centre_by.get_or_insert(1) == 1 => {
                    search.centre = Some(place_of(at + 1)?);
                    1
                }
                (b"FROMLONLAT", 2..) if is_newer && *centre_by.get_or_insert(2) == 2 => {
                    search.centre = Some(place_at(request, at + 1)?);
                    2
                }
                (b"BYRADIUS", 2..) if is_newer && *shape_by.get_or_insert(2) == 2 => {
                    search.shape = Some(circle_at(request, at + 1)?);
                    2
                }
                (b"BYBOX", 3..) if is_newer && *shape_by.get_or_insert(3) == 3 => {
                    search.shape = Some(box_at(request, at + 1)?);
                    3
                }
                (flag, _) => search.set(flag, form).map(|()| 0)?,
            };
            at += 1 + takes;
        }
        search.check(request, is_newer).map(|()| search)
    }

    fn set(&mut self, flag: &[u8], form: Form) -> Outcome {
        match flag {
            b"WITHDIST" => self.with_distance = true,
            b"WITHHASH" => self.with_score = true,
            b"WITHCOORD" => self.with_place = true,
            b"ANY" => self.takes_any = true,
            b"ASC" | b"DESC" => self.is_descending = Some(flag == b"DESC"),
            b"STOREDIST" if form == Form::SearchAndStore => self.stores_distance = true,
            _ => return Err(CommandError::SYNTAX),
        }
        Ok(())
    }

    fn details(&self) -> usize {
        [self.with_distance, self.with_score, self.with_place].into_iter().filter(|&is_wanted| is_wanted).count()
    }

    fn check(&self, request: Request, is_newer: bool) -> Outcome {
        let one_of = |options| format!("exactly one of {options} can be specified for {}", quoted(request.arg(0)));
        let storing = if is_newer { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
        let fault = match self {
            Self { destination: Some(_), .. } if self.details() > 0 => {
                format!("{storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
            }
            Self { centre: None, .. } => one_of("FROMMEMBER or FROMLONLAT"),
            Self { shape: None, .. } if is_newer => one_of("BYRADIUS and BYBOX"),
            Self { takes_any: true, count: None, .. } => "the ANY argument requires COUNT argument".into(),
            _ => return Ok(()),
        };
        Err(CommandError::new(format!("ERR {fault}")))
    }

    fn run<'s>(&self, set: &'s SortedSet) -> Result<Vec<Hit<'s>>, CommandError> {
        let (Some(centre), Some((shape, unit))) = (self.centre, self.shape) else { return Ok(Vec::new()) };
        let near = shape.scores_around(centre).flat_map(|scores| {
            set.range(set.ranks_by_score(Bound::Included(scores.start as f64), Bound::Excluded(scores.end as f64)))
        });
        let inside = near.filter_map(|(member, score)| {
            Some((member, score, shape.metres_inside(centre, Place::of_score(score))? / unit))
        });
        let most = self.count.filter(|_| self.takes_any).unwrap_or(usize::MAX);
        let mut found: Vec<_> = inside.take(most.min(MAX_HELD_MEMBERS + 1)).collect();
        check_held(found.len())?;
        // A count asks for the nearest, unless any will do.
        if let Some(is_descending) = self.is_descending.or(self.count.filter(|_| !self.takes_any).map(|_| false)) {
            found.sort_by(|a, b| if is_descending { b.2.total_cmp(&a.2) } else { a.2.total_cmp(&b.2) });
        }
        found.truncate(self.count.unwrap_or(usize::MAX));
        Ok(found)
    }
}

fn search(cx: &mut Context, request: Request, form: Form) -> Outcome {
    let source = request.key(if form == Form::SearchAndStore { 2 } else { 1 });
    let set = cx.txn.read::<SortedSet>(source)?.unwrap_or_default().detach();
    let search = Search::parse(request, form, &set)?;
    let found = search.run(&set)?;
    if let Some(destination) = search.destination {
        let event = if form == Form::SearchAndStore { "geosearchstore" } else { "georadiusstore" };
        let members = found.iter().map(|&(member, ..)| member);
        return cx.store_result(destination, (EventClass::SortedSet, event), members, |set: &mut Edit<SortedSet>| {
            for &(member, score, distance) in &found {
                set.insert(member, if search.stores_distance { distance } else { score });
            }
        });
    }
    let mut items = cx.reply.array(found.len()).items();
    for (member, score, distance) in found {
        if search.details() > 0 {
            items.array(1 + search.details())?;
        }
        items.bulk(member)?;
        search.with_distance.then(|| items.distance(distance)).transpose()?;
        search.with_score.then(|| items.number(score as i64)).transpose()?;
        search.with_place.then(|| items.place(Place::of_score(score))).transpose()?;
    }
    Ok(())
}

pub fn georadius(cx: &mut Context, request: Request) -> Outcome {
    search(cx, request, Form::Radius)
}

pub fn georadiusbymember(cx: &mut Context, request: Request) -> Outcome {
    search(cx, request, Form::RadiusOfMember)
}

pub fn geosearch(cx: &mut Context, request: Request) -> Outcome {
    search(cx, request, Form::Search)
}

pub fn geosearchstore(cx: &mut Context, request: Request) -> Outcome {
    search(cx, request, Form::SearchAndStore)
}
