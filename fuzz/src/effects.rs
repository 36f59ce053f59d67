//! Any bytes as the effects of a log or a snapshot. What the decoders accept is applied, and must leave a sound store.

use ringcache_node::replication::effects;
use ringcache_store::{Authority, Copier, Hash, Kind, Limits, List, Set, SortedSet, Store, Stream, StreamId};

const NOW_MS: u64 = 1 << 40;

fn new_store() -> Store {
    Store::with_seed(Limits { max_bytes: 1 << 30, max_entries: None }, |_| 0, [1, 2, 3])
}

/// Every key with its members, which must be as many as the collection says.
fn contents(store: &Store) -> Vec<String> {
    let (mut session, mut all) = (store.session(NOW_MS, Authority::Borrowed, ()), Vec::new());
    for entry in session.lock([0]).entries(0) {
        let mut members: Vec<String> = match entry.kind() {
            Kind::String => continue,
            Kind::Hash => describe(entry.collection::<Hash>(NOW_MS).unwrap().iter()),
            Kind::Set => describe(entry.collection::<Set>(NOW_MS).unwrap().iter()),
            Kind::SortedSet => describe(entry.collection::<SortedSet>(NOW_MS).unwrap().iter().enumerate()),
            Kind::Stream => {
                let stream = entry.collection::<Stream>(NOW_MS).unwrap();
                describe(
                    stream.range(StreamId::default()..=StreamId::MAX).map(|it| (it.id, Vec::from_iter(it.fields()))),
                )
            }
            Kind::List => describe(entry.collection::<List>(NOW_MS).unwrap().iter().enumerate()),
        };
        assert_eq!(members.len(), entry.members(NOW_MS));
        members.sort_unstable();
        all.push(format!("{} {:?} {:?} {members:?}", entry.db(), entry.key(), entry.deadline()));
    }
    all.sort_unstable();
    all
}

fn describe(members: impl Iterator<Item = impl std::fmt::Debug>) -> Vec<String> {
    members.map(|member| format!("{member:?}")).collect()
}

/// Panics if the input brings a fault to light.
pub fn check(input: &[u8]) {
    let (store, copy, mut rest) = (new_store(), new_store(), input);
    while let Some(effect) = effects::take(&mut rest) {
        let mut bytes = Vec::new();
        effects::encode(effect, &mut bytes);
        assert_eq!(effects::take(&mut &bytes[..]), Some(effect));
        store.session(NOW_MS, Authority::Borrowed, ()).apply([effect]);
    }
    let (mut copier, mut bytes) = (Copier::snapshot([0], NOW_MS), Vec::new());
    while copier.step(&store, 64, |effect| effects::encode(effect, &mut bytes)) {}
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        copy.session(NOW_MS, Authority::Borrowed, ()).apply([effects::take(&mut rest).expect("what a store wrote")]);
    }
    assert_eq!(contents(&copy), contents(&store));
}
