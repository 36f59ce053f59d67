//! Random changes, each made to a store and to a model of it.

use std::ops::Range;

use proptest::prelude::*;
use ringcache_store::{
    Collection, Deadline, Edit, Growth, Hash, Journal, Key, List, Set, SortedSet, Store, Txn, WriteError,
};

use super::contents::{self, Contents, DATABASES, KEYS, Name, Value, ranked};

#[derive(Clone, Debug)]
pub enum Op {
    /// An edit of the kind that the key holds. For a missing key the number chooses the kind.
    Edit(Name, u8, Step),
    /// The short way to give one field of a hash a new value, by the numbers of both.
    ReplaceField(Name, usize, usize),
    Copy(Name, Name),
    Rename(Name, Name),
    Remove(Name),
    Expire(Name, u64),
    Wait(u64),
    Sweep,
}

/// A change to the members with some numbers.
#[derive(Clone, Debug)]
pub enum Step {
    /// The second number makes up values, scores and places.
    Add(Range<usize>, usize),
    Remove(Range<usize>),
    /// What only one kind has: deadlines of fields, removal by rank, and overwriting an element.
    Special(Range<usize>, usize),
}

pub fn ops(most: usize) -> impl Strategy<Value = Vec<Op>> {
    let name = || (prop::sample::select(&DATABASES[..]), 0..KEYS);
    // Lengths lie on both sides of where a collection stops being packed, and reach trees of three levels.
    let len = || prop_oneof![12 => 1..6usize, 6 => 60..140usize, 1 => 1000..2500usize];
    let numbers = || (prop_oneof![0..20usize, 0..400usize], len()).prop_map(|(first, len)| first..first + len);
    let step = prop_oneof![
        4 => (numbers(), 0..1000usize).prop_map(|(numbers, salt)| Step::Add(numbers, salt)),
        2 => numbers().prop_map(Step::Remove),
        2 => (numbers(), 0..1000usize).prop_map(|(numbers, salt)| Step::Special(numbers, salt)),
    ];
    let op = prop_oneof![
        30 => (name(), 0..4u8, step).prop_map(|(name, kind, step)| Op::Edit(name, kind, step)),
        10 => (name(), 0..20usize, 0..60usize).prop_map(|(name, field, value)| Op::ReplaceField(name, field, value)),
        2 => (name(), name()).prop_map(|(from, to)| Op::Copy(from, to)),
        1 => (name(), name()).prop_map(|(from, to)| Op::Rename(from, to)),
        1 => name().prop_map(Op::Remove),
        1 => (name(), 0..200u64).prop_map(|(name, ttl_ms)| Op::Expire(name, ttl_ms)),
        3 => (1..40u64).prop_map(Op::Wait),
        1 => Just(Op::Sweep),
    ];
    prop::collection::vec(op, 1..most)
}

/// Low numbers give integers of every width, which a set packs in its own way. A few members are longer than a leaf.
fn member(number: usize) -> Vec<u8> {
    match number {
        0..16 => ((-16i64).pow(number as u32) - 1).to_string().into(),
        16 => "007".into(),
        17 => Vec::new(),
        _ if number.is_multiple_of(211) => format!("{number:x>2000}").into(),
        _ => format!("{number:m>width$}", width = number % 60).into(),
    }
}

fn score(number: usize) -> f64 {
    match number % 50 {
        0 => f64::NEG_INFINITY,
        1 => f64::INFINITY,
        other => (other as f64 - 25.0) / 3.0,
    }
}

fn within(places: &Range<usize>, len: usize) -> Range<usize> {
    places.start.min(len)..places.end.min(len)
}

impl Step {
    fn on_hash(&self, hash: &mut Edit<Hash>, model: &mut Value, now_ms: u64) {
        let Value::Hash(model) = model else { unreachable!() };
        match self.clone() {
            Self::Add(numbers, salt) => numbers.for_each(|number| {
                let (name, value) = (member(number), member(number + salt));
                assert_eq!(
                    hash.insert(&name, &value, Deadline::NEVER),
                    model.insert(name, (value, Deadline::NEVER)).is_none()
                );
            }),
            Self::Remove(numbers) => {
                numbers.map(member).for_each(|name| assert_eq!(hash.remove(&name), model.remove(&name).is_some()));
            }
            Self::Special(numbers, salt) => numbers.for_each(|number| {
                let (name, deadline) = (member(number), Deadline(now_ms + (number * salt % 60) as u64));
                assert_eq!(
                    hash.set_deadline(&name, deadline),
                    model.get_mut(&name).map(|it| it.1 = deadline).is_some()
                );
            }),
        }
    }

    fn on_set(&self, set: &mut Edit<Set>, model: &mut Value) {
        let Value::Set(model) = model else { unreachable!() };
        match self.clone() {
            Self::Add(numbers, _) | Self::Special(numbers, _) => {
                numbers.map(member).for_each(|member| assert_eq!(set.insert(&member), model.insert(member)));
            }
            Self::Remove(numbers) => numbers.map(member).for_each(|it| assert_eq!(set.remove(&it), model.remove(&it))),
        }
    }

    fn on_sorted_set(&self, set: &mut Edit<SortedSet>, model: &mut Value) {
        let Value::SortedSet(model) = model else { unreachable!() };
        match self.clone() {
            Self::Add(numbers, salt) => numbers.for_each(|number| {
                let (member, score) = (member(number), score(number * salt));
                assert_eq!(set.insert(&member, score), model.insert(member, score));
            }),
            Self::Remove(numbers) => {
                numbers.map(member).for_each(|it| assert_eq!(set.remove(&it), model.remove(&it).is_some()));
            }
            Self::Special(ranks, _) => {
                let gone: Vec<_> = ranked(model)[within(&ranks, model.len())].iter().map(|it| it.0.to_vec()).collect();
                assert_eq!(set.remove_range(ranks), gone.iter().filter_map(|member| model.remove(member)).count());
            }
        }
    }

    fn on_list(&self, list: &mut Edit<List>, model: &mut Value) {
        let Value::List(model) = model else { unreachable!() };
        match self.clone() {
            // Many insertions at one place use up the labels there.
            Self::Add(numbers, salt) => numbers.map(member).for_each(|element| {
                let index = [0, model.len(), salt.min(model.len() / 2)][salt % 3];
                list.insert(index, &element);
                model.insert(index, element);
            }),
            Self::Remove(indices) => {
                assert_eq!(model.drain(within(&indices, model.len())).count(), list.remove_range(indices));
            }
            Self::Special(indices, salt) => indices.for_each(|index| {
                let element = member(index + salt);
                assert_eq!(list.set(index, &element), model.get_mut(index).map(|it| *it = element).is_some());
            }),
        }
    }
}

fn edit<C: Collection>(txn: &mut Txn<impl Journal>, key: Key, change: impl FnOnce(&mut Edit<C>)) {
    txn.edit(key, Growth::NONE, change).unwrap();
}

impl Op {
    /// Waits and sweeps are not part of a transaction, and do nothing here.
    pub fn apply(&self, store: &Store, txn: &mut Txn<impl Journal>, model: &mut Contents) {
        const NAMES: [u8; KEYS as usize] = [0, 1, 2, 3];
        let (key, now_ms) = (|(db, key): Name| store.key(&NAMES[key.into()..=key.into()]).in_db(db), txn.now_ms());
        match *self {
            Self::Edit(name, kind, ref step) => {
                let (value, _) = model.entry(name).or_insert_with(|| (empty(kind), Deadline::NEVER));
                if !value.is_empty() && !matches!(value, Value::List(_)) {
                    assert_eq!(txn.edit(key(name), Growth::NONE, |_: &mut Edit<List>| ()), Err(WriteError::WrongKind));
                }
                match value {
                    Value::Hash(_) => edit::<Hash>(txn, key(name), |it| step.on_hash(it, value, now_ms)),
                    Value::Set(_) => edit::<Set>(txn, key(name), |it| step.on_set(it, value)),
                    Value::SortedSet(_) => edit::<SortedSet>(txn, key(name), |it| step.on_sorted_set(it, value)),
                    Value::List(_) => edit::<List>(txn, key(name), |it| step.on_list(it, value)),
                }
            }
            Self::ReplaceField(name, field, value) => {
                if txn.replace_field(key(name), &member(field), &member(value)) {
                    let Some((Value::Hash(fields), _)) = model.get_mut(&name) else { panic!("{name:?} is no hash") };
                    assert!(fields.insert(member(field), (member(value), Deadline::NEVER)).is_some());
                }
            }
            Self::Copy(from, to) => {
                let copied = model.get(&from).cloned().map(|value| model.insert(to, value));
                assert_eq!(txn.copy(key(from), key(to)), Ok(copied.is_some()));
            }
            Self::Rename(from, to) => {
                let moved = model.remove(&from).map(|value| model.insert(to, value));
                assert_eq!(txn.rename(key(from), key(to)), Ok(moved.is_some()));
            }
            Self::Remove(name) => assert_eq!(txn.remove(key(name)), model.remove(&name).is_some()),
            Self::Expire(name, ttl_ms) => {
                let deadline = Deadline(now_ms + ttl_ms);
                assert_eq!(
                    txn.set_deadline(key(name), deadline),
                    model.get_mut(&name).map(|it| it.1 = deadline).is_some()
                );
            }
            Self::Wait(_) | Self::Sweep => {}
        }
        contents::expire(model, now_ms);
    }
}

fn empty(kind: u8) -> Value {
    match kind {
        0 => Value::Hash(Default::default()),
        1 => Value::Set(Default::default()),
        2 => Value::SortedSet(Default::default()),
        _ => Value::List(Vec::new()),
    }
}
