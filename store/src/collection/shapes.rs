//! Small hashes with the same fields, which hold the names once between them. A hash is most often an object of some class.
//!
//! ```text
//! in the entry   shape:u8  then for each field  value length:u8  value
//! in the stripe  for each field  name length:u8  name
//! ```
//!
//! One field is read and replaced in this form. For anything else the hash is turned back into records.

use std::ops::Range;

use smallvec::SmallVec;

use super::record::{NO_NUMBER, Record, hash_of, records};
use crate::Place;

/// These bound the memory that a stripe's shapes take, which is not counted.
const MAX_SHAPES: usize = 32;
const MAX_NAMES_BYTES: usize = 384;
const CANDIDATES: usize = 16;

struct Shape {
    hash: u64,
    names: Box<[u8]>,
    entries: usize,
}

/// The shapes of one stripe's hashes, which know them by number.
#[derive(Default)]
pub(crate) struct Shapes {
    places: Vec<Option<Shape>>,
    /// Hashes of names that one key has had lately, with a hash of that key. They become a shape when another has them too.
    candidates: [(u32, u32); CANDIDATES],
}

/// The parts of a sequence in which each has its length in front.
#[inline]
fn parts(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = *bytes.split_off_first()?;
        bytes.split_off(..usize::from(len))
    })
}

impl Shapes {
    pub const fn new() -> Self {
        Self { places: Vec::new(), candidates: [(0, 0); CANDIDATES] }
    }

    /// The form for the entry, if the hash has a common shape. It is then counted, and must be stored.
    pub fn add(&mut self, place: Place, hash: &[u8]) -> Option<Vec<u8>> {
        let (mut names, mut packed) = (SmallVec::<[u8; MAX_NAMES_BYTES]>::new(), Vec::with_capacity(hash.len()));
        packed.push(0);
        for Record { name, value, number } in records(hash) {
            (number == NO_NUMBER && names.len() + name.len() < MAX_NAMES_BYTES).then_some(())?;
            names.push(name.len().try_into().ok()?);
            names.extend_from_slice(name);
            packed.push(value.len().try_into().ok()?);
            packed.extend_from_slice(value);
        }
        packed[0] = self.number_of(place, &names)? as u8;
        Some(packed)
    }

    fn number_of(&mut self, place: Place, names: &[u8]) -> Option<usize> {
        let hash = hash_of(names);
        let is_same = |it: &Option<Shape>| it.as_ref().is_some_and(|it| it.hash == hash && *it.names == *names);
        let number = self.places.iter().position(is_same).or_else(|| {
            let candidate = &mut self.candidates[(hash >> 32) as usize % CANDIDATES];
            let (seen, by) = std::mem::replace(candidate, (hash as u32, place.hash));
            let free = self.places.iter().position(Option::is_none).unwrap_or(self.places.len());
            (seen == hash as u32 && by != place.hash && free < MAX_SHAPES).then_some(free)
        })?;
        self.places.resize_with(self.places.len().max(number + 1), || None);
        self.places[number].get_or_insert_with(|| Shape { hash, names: names.into(), entries: 0 }).entries += 1;
        Some(number)
    }

    /// Call it with the number of a hash that leaves its entry.
    pub fn remove(&mut self, number: u8) {
        self.places[usize::from(number)].take_if(|shape| {
            shape.entries -= 1;
            shape.entries == 0
        });
    }

    #[inline]
    fn fields<'a>(&'a self, packed: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let shape = self.places[usize::from(packed[0])].as_ref().expect("an entry keeps its shape");
        parts(&shape.names).zip(parts(&packed[1..]))
    }

    /// Where a field's value is, after the byte that has its length.
    #[inline]
    pub fn find(&self, packed: &[u8], wanted: &[u8]) -> Option<Range<usize>> {
        let mut end = 1;
        self.fields(packed).find_map(|(name, value)| {
            end += 1 + value.len();
            (name == wanted).then_some(end - value.len()..end)
        })
    }

    pub fn unpack(&self, packed: &[u8]) -> Vec<u8> {
        let mut hash = Vec::with_capacity(packed.len() + MAX_NAMES_BYTES);
        self.fields(packed).for_each(|(name, value)| Record { value, ..Record::named(name) }.encode(&mut hash));
        hash
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(fields: &[(&str, &str)]) -> Vec<u8> {
        let record = |&(name, value): &(&str, &str)| {
            Record { value: value.as_bytes(), ..Record::named(name.as_bytes()) }.encoded()
        };
        fields.iter().flat_map(record).collect()
    }

    #[test]
    fn names_are_shared_once_two_keys_have_them_and_are_dropped_with_the_last() {
        let (mut shapes, key) = (Shapes::new(), |hash| Place { hash, ..Place::default() });
        let ada = hash(&[("name", "Ada"), ("", ""), ("city", "London")]);
        assert_eq!([shapes.add(key(1), &ada), shapes.add(key(1), &ada)], [None, None]);
        let packed = shapes.add(key(2), &ada).unwrap();
        assert_eq!((&packed[..], shapes.unpack(&packed)), (&b"\0\x03Ada\0\x06London"[..], ada));
        assert_eq!([&b"city"[..], b"", b"plan"].map(|it| shapes.find(&packed, it)), [Some(7..13), Some(6..6), None]);
        assert_eq!(shapes.add(key(3), &hash(&[("name", &"x".repeat(256)), ("", ""), ("city", "")])), None);
        shapes.remove(packed[0]);
        assert!(shapes.places.iter().all(Option::is_none));
    }
}
