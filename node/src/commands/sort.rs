//! `SORT` and `SORT_RO`. With patterns that name other keys they are a [`KeyedSort`](super::KeyedSort).

use ringcache_store::{Edit, Key, Kind, List, Set, SortedSet};

use super::{CommandError, Context, EventClass, Outcome, Request, arguments::check_held, score};

/// `key [element…]`: replaces the key with a list, as the end of a sort.
pub const STORE: &str = "ring.sortstore";
pub(super) const NOT_NUMBERS: CommandError =
    CommandError::fixed("ERR One or more scores can't be converted into double");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Numeric,
    Alphabetic,
    AsStored,
}

pub(super) struct Options<'a> {
    pub order: Order,
    pub descending: bool,
    pub skip: usize,
    pub take: usize,
    /// The pattern of the keys that hold the weights.
    pub by: Option<&'a [u8]>,
    /// The patterns of what to give for each element. `#` is the element itself.
    pub gets: Vec<&'a [u8]>,
    /// Where the key to store the result in is.
    pub destination: Option<usize>,
}

impl<'a> Options<'a> {
    pub fn parse(request: Request<'a>) -> Result<Self, CommandError> {
        let (by, gets, destination) = Default::default();
        let mut options =
            Self { order: Order::Numeric, descending: false, skip: 0, take: usize::MAX, by, gets, destination };
        let (mut at, mut unsorted) = (2, false);
        while at < request.words() {
            let (keyword, left) = (request.keyword(at), request.words() - at - 1);
            match (keyword.as_bytes(), left) {
                (b"ASC" | b"DESC", _) => options.descending = keyword.as_bytes() == b"DESC",
                (b"ALPHA", _) => options.order = Order::Alphabetic,
                (b"LIMIT", 2..) => {
                    options.skip = usize::try_from(request.integer(at + 1)?).unwrap_or(0);
                    options.take = usize::try_from(request.integer(at + 2)?).unwrap_or(usize::MAX);
                    at += 2;
                }
                (b"STORE", 1..) if request.command.writes() => (options.destination, at) = (Some(at + 1), at + 1),
                // A pattern without a star gives all elements one weight.
                (b"BY", 1..) if !request.arg(at + 1).contains(&b'*') => (unsorted, at) = (true, at + 1),
                (b"BY", 1..) => (options.by, at) = (Some(request.arg(at + 1)), at + 1),
                (b"GET", 1..) => {
                    at += 1;
                    options.gets.push(request.arg(at));
                }
                _ => return Err(CommandError::SYNTAX),
            }
            at += 1;
        }
        Ok(if unsorted { Self { order: Order::AsStored, by: None, ..options } } else { options })
    }
}

/// Whether the words of a request may have a pattern that names other keys.
pub(super) fn has_patterns<'w>(words: impl Iterator<Item = &'w [u8]> + Clone) -> bool {
    words.clone().skip(2).zip(words.skip(3)).any(|(option, pattern)| {
        option.eq_ignore_ascii_case(b"BY") && pattern.contains(&b'*')
            || option.eq_ignore_ascii_case(b"GET") && pattern != b"#"
    })
}

fn sort_as_numbers(elements: &mut Vec<&[u8]>) -> Outcome {
    // Adding zero makes -0 and 0 the same number.
    let numbered = elements.iter().map(|&element| Some((score::parse_leniently(element)? + 0.0, element)));
    let mut numbered: Vec<_> = numbered.collect::<Option<_>>().ok_or(NOT_NUMBERS)?;
    numbered.sort_unstable_by(|(x, a), (y, b)| x.total_cmp(y).then_with(|| a.cmp(b)));
    *elements = numbered.into_iter().map(|(_, element)| element).collect();
    Ok(())
}

pub fn sort(cx: &mut Context, request: Request) -> Outcome {
    let (key, mut options) = (request.key(1), Options::parse(request)?);
    let now_ms = cx.txn.now_ms();
    let collection = cx.txn.peek(key).filter(|entry| !matches!(entry.kind(), Kind::String | Kind::Hash));
    check_held(collection.map_or(0, |entry| entry.members(now_ms)))?;
    let (set, sorted_set, list);
    let mut elements: Vec<&[u8]> = match cx.txn.peek(key).map(|entry| entry.kind()) {
        Some(Kind::Set) => {
            // A set has no order to keep, and what is stored should not depend on chance.
            if options.order == Order::AsStored && options.destination.is_some() {
                options.order = Order::Alphabetic;
            }
            set = cx.txn.read::<Set>(key)?.unwrap_or_default().detach();
            set.iter().collect()
        }
        Some(Kind::SortedSet) => {
            sorted_set = cx.txn.read::<SortedSet>(key)?.unwrap_or_default().detach();
            sorted_set.iter().map(|(member, _)| member).collect()
        }
        _ => {
            list = cx.txn.read::<List>(key)?.unwrap_or_default().detach();
            list.iter().collect()
        }
    };
    match options.order {
        Order::Numeric => sort_as_numbers(&mut elements)?,
        Order::Alphabetic => elements.sort_unstable(),
        Order::AsStored => {}
    }
    if options.descending {
        elements.reverse();
    }
    let page = &elements[options.skip.min(elements.len())..];
    let (len, copies) = (page.len().min(options.take), options.gets.len().max(1));
    check_held(len.saturating_mul(copies))?;
    let chosen = (0..len * copies).map(|at| page[at / copies]);
    let Some(at) = options.destination else { return cx.reply.array(chosen.len()).members(chosen) };
    store_list(cx, request.key(at), chosen)
}

pub(super) fn store(cx: &mut Context, request: Request) -> Outcome {
    store_list(cx, request.key(1), request.args_from(2))
}

fn store_list<'e>(cx: &mut Context, key: Key, elements: impl ExactSizeIterator<Item = &'e [u8]> + Clone) -> Outcome {
    cx.store_result(key, (EventClass::List, "sortstore"), elements.clone(), |list: &mut Edit<List>| {
        elements.for_each(|element| list.push_back(element));
    })
}
