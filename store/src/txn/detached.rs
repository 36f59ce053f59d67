//! A key's value apart from any store, so that another store can work on it or receive it in steps.

use crate::{
    Action, Change, Deadline, Journal, Key, Members, Tag, Txn, collection::encode_part, txn::keys::Arrival,
    value::Value,
};

/// A value and its deadline as they were at one moment. A large value shares its memory with the key that it came from.
pub struct Detached {
    value: Value<'static>,
    deadline: Deadline,
}

impl Detached {
    /// As it is to arrive under another name, where its CAS id must not match.
    pub fn for_another_key(self) -> Self {
        Self { value: self.value.after_write(), ..self }
    }

    /// Emits the changes that carry about `max_bytes` of the value, from the place `from` on, which is 0 at first. Gives
    /// the place to go on from, or `None` at the end. A value that takes several steps is hidden until its last change,
    /// which is a [`Change::Finish`].
    pub fn step(&self, from: u64, max_bytes: usize, emit: &mut dyn FnMut(Change<'_>)) -> Option<u64> {
        if self.value.bytes() <= max_bytes as u64 {
            self.value.changes(self.deadline, emit);
            return None;
        }
        let next = match &self.value {
            Value::String(string, tag) => step_of_string(string, *tag, from as usize, max_bytes, emit),
            Value::SharedString(string, tag) => step_of_string(string, *tag, from as usize, max_bytes, emit),
            Value::Collection(contents) => {
                let mut part = Vec::new();
                let next = encode_part(contents.whole(), from, max_bytes, &mut part);
                let members = Members::new(contents.kind, Action::Put, &part);
                emit(match from {
                    0 => Change::Create { members, deadline: Deadline::UNFINISHED },
                    _ => Change::Members(members),
                });
                next
            }
        };
        if next.is_none() {
            emit(Change::Finish(self.deadline));
        }
        next
    }
}

fn step_of_string(
    string: &[u8],
    tag: Option<Tag>,
    from: usize,
    max_bytes: usize,
    emit: &mut dyn FnMut(Change<'_>),
) -> Option<u64> {
    if from == 0 {
        emit(Change::Put { value: &[], deadline: Deadline::UNFINISHED, tag });
        // This gives the string its whole length at once, so that it is not moved again and again as it grows.
        emit(Change::Write { offset: string.len() as u32, bytes: &[] });
    }
    let part = from.min(string.len())..string.len().min(from + max_bytes);
    emit(Change::Write { offset: part.start as u32, bytes: &string[part.clone()] });
    (part.end < string.len()).then_some(part.end as u64)
}

impl<J: Journal> Txn<'_, '_, J> {
    /// The key's value, even if it has expired or is hidden. It does not count as a use.
    pub fn detach(&mut self, key: Key<'_>) -> Option<Detached> {
        let entry = self.stored(key)?.into_entry();
        Some(Detached { value: entry.to_value(0).into_owned(), deadline: entry.deadline() })
    }

    /// The memory that the key takes, even if it has expired or is hidden. Unlike a look, this removes nothing.
    pub fn stored_bytes(&mut self, key: Key<'_>) -> Option<u64> {
        self.stored(key).map(|found| found.entry().footprint_bytes())
    }

    /// Makes the key hold the value, or nothing, whatever the limits. The journal is not told.
    pub fn attach(&mut self, key: Key<'_>, detached: Option<Detached>) {
        let store = self.session.store;
        match detached {
            Some(Detached { value, deadline }) => _ = self.install_value(key, value, deadline, Arrival::Shared),
            None => _ = self.stored(key).map(|found| found.remove(&store.placer)),
        }
    }
}
