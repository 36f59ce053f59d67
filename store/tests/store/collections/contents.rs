//! What a store holds, as plain values. Reading them also checks every other way to read the same.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Included},
};

use ringcache_store::{Authority, Deadline, Hash, Kind, List, Set, SortedSet, Store};

use super::SLOTS;

pub const KEYS: u8 = 4;
pub const DATABASES: [u8; 2] = [0, 15];

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Hash(BTreeMap<Vec<u8>, (Vec<u8>, Deadline)>),
    Set(BTreeSet<Vec<u8>>),
    SortedSet(BTreeMap<Vec<u8>, f64>),
    List(Vec<Vec<u8>>),
}

/// A database, and a key of one byte.
pub type Name = (u8, u8);
pub type Contents = BTreeMap<Name, (Value, Deadline)>;

impl Value {
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Hash(fields) => fields.is_empty(),
            Self::Set(members) => members.is_empty(),
            Self::SortedSet(members) => members.is_empty(),
            Self::List(elements) => elements.is_empty(),
        }
    }
}

/// Removes the keys and fields whose deadline has passed, and the collections that are empty.
pub fn expire(contents: &mut Contents, now_ms: u64) {
    contents.retain(|_, (value, deadline)| {
        if let Value::Hash(fields) = value {
            fields.retain(|_, (_, deadline)| !deadline.has_passed(now_ms));
        }
        !value.is_empty() && !deadline.has_passed(now_ms)
    });
}

pub fn ranked(members: &BTreeMap<Vec<u8>, f64>) -> Vec<(&[u8], f64)> {
    let mut ranked: Vec<_> = members.iter().map(|(member, &score)| (&member[..], score)).collect();
    ranked.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    ranked
}

pub fn read(store: &Store, now_ms: u64) -> Contents {
    let (mut session, mut contents) = (store.session(now_ms, Authority::Borrowed, ()), Contents::new());
    for slot in SLOTS {
        for entry in session.lock([slot]).entries(slot) {
            let value = match entry.kind() {
                Kind::Hash => read_hash(&entry.collection::<Hash>(now_ms).unwrap()),
                Kind::Set => read_set(&entry.collection::<Set>(now_ms).unwrap()),
                Kind::SortedSet => read_sorted_set(&entry.collection::<SortedSet>(now_ms).unwrap()),
                Kind::List => read_list(&entry.collection::<List>(now_ms).unwrap()),
                Kind::String | Kind::Stream => panic!("no string or stream was stored"),
            };
            contents.insert((entry.db(), entry.key()[0]), (value, entry.deadline()));
        }
    }
    contents
}

/// Runs a scan to its end, and returns the names that it gave.
fn scanned(mut page: impl FnMut(u64, &mut Vec<Vec<u8>>) -> u64) -> Vec<Vec<u8>> {
    let (mut names, mut cursor) = (Vec::new(), 0);
    loop {
        cursor = page(cursor, &mut names);
        assert!(cursor < 1 << 53);
        if cursor == 0 {
            names.sort_unstable();
            return names;
        }
    }
}

/// Some places among `len`, since looking at each would take long.
fn some_places(len: usize) -> impl Iterator<Item = usize> {
    (0..len).rev().step_by(len / 12 + 1)
}

fn read_hash(hash: &Hash) -> Value {
    let (all, places): (Vec<_>, Vec<_>) = (hash.iter().collect(), some_places(hash.len()).collect());
    assert!(hash.select(&places).eq(places.iter().map(|&place| all[place])));
    assert!(places.iter().all(|&place| hash.get(all[place].name) == Some(all[place])));
    let fields: BTreeMap<_, _> = all.iter().map(|it| (it.name.to_vec(), (it.value.to_vec(), it.deadline))).collect();
    assert_eq!([hash.len(), all.len()], [fields.len(); 2]);
    assert!(scanned(|from, names| hash.scan(from, 40, |it| names.push(it.name.into()))).iter().eq(fields.keys()));
    Value::Hash(fields)
}

fn read_set(set: &Set) -> Value {
    let all: Vec<_> = set.iter().collect();
    assert!(some_places(all.len()).all(|place| set.nth(place) == Some(all[place]) && set.contains(all[place])));
    let members: BTreeSet<_> = all.iter().map(|member| member.to_vec()).collect();
    assert_eq!([set.len(), all.len()], [members.len(); 2]);
    assert!(scanned(|from, names| set.scan(from, 40, |it| names.push(it.into()))).iter().eq(&members));
    Value::Set(members)
}

fn read_sorted_set(set: &SortedSet) -> Value {
    let members: BTreeMap<_, _> = set.iter().map(|(member, score)| (member.to_vec(), score)).collect();
    let all = ranked(&members);
    assert!(set.len() == all.len() && set.iter().rev().eq(all.iter().rev().copied()));
    for rank in some_places(all.len()) {
        let (member, score) = all[rank];
        assert_eq!((set.nth(rank), set.rank(member), set.score(member)), (Some(all[rank]), Some(rank), Some(score)));
        let (below, up_to) = (all.partition_point(|it| it.1 < score), all.partition_point(|it| it.1 <= score));
        assert_eq!(set.ranks_by_score(Included(score), Included(score)), below..up_to);
        assert_eq!(set.ranks_by_score(Excluded(score), Included(f64::INFINITY)), up_to..all.len());
    }
    assert!(scanned(|from, names| set.scan(from, 40, |it, _| names.push(it.into()))).iter().eq(members.keys()));
    Value::SortedSet(members)
}

fn read_list(list: &List) -> Value {
    let (all, len): (Vec<_>, _) = (list.iter().collect(), list.len());
    assert!(len == all.len() && some_places(len).all(|index| list.get(index) == Some(all[index])));
    assert!(list.range(len / 3..len / 2).rev().eq(all[len / 3..len / 2].iter().rev().copied()));
    Value::List(all.into_iter().map(Vec::from).collect())
}
