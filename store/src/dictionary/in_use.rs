//! The dictionaries of one stripe's entries, which know them by number.

use std::sync::Arc;

use super::{Compressed, Dictionary};

const MAX_OTHERS_TRIED: usize = 3;

/// Whether a value that is held in this many bytes has gained little from its dictionary.
pub fn is_poor(held_bytes: usize, value: &[u8]) -> bool {
    held_bytes * 5 > value.len() * 3
}

pub fn is_far_better(held_bytes: usize, than_bytes: usize) -> bool {
    held_bytes * 3 < than_bytes * 2
}

/// A stripe holds a dictionary for as long as one of its entries needs it.
#[derive(Default)]
pub struct InUse {
    /// Each with the number of its entries.
    places: Vec<Option<(Arc<Dictionary>, usize)>>,
    pub saved_bytes: u64,
}

impl InUse {
    pub const fn new() -> Self {
        Self { places: Vec::new(), saved_bytes: 0 }
    }

    pub fn get(&self, number: u8) -> &Arc<Dictionary> {
        &self.places[usize::from(number)].as_ref().expect("an entry keeps its dictionary").0
    }

    /// Compresses a value with `current`, unless that does not know values of its kind and one of the others does.
    /// That one is then given too.
    pub fn compress(&self, current: &Arc<Dictionary>, value: &[u8]) -> Option<(Option<Arc<Dictionary>>, Vec<u8>)> {
        let best = current.compress(value);
        let bytes = best.as_ref().map_or(value.len(), Vec::len);
        let others = self.places.iter().flatten().map(|(it, _)| it).filter(|it| !Arc::ptr_eq(it, current));
        let better = others.take(if is_poor(bytes, value) { MAX_OTHERS_TRIED } else { 0 }).find_map(|other| {
            other.compress(value).filter(|it| is_far_better(it.len(), bytes)).map(|it| (Some(other.clone()), it))
        });
        better.or(best.map(|compressed| (None, compressed)))
    }

    /// Counts a value that is about to be stored, and gives its dictionary's number.
    pub fn add(&mut self, dictionary: &Arc<Dictionary>, value: Compressed<'_>) -> u8 {
        let is_same = |place: &Option<(Arc<_>, _)>| place.as_ref().is_some_and(|it| Arc::ptr_eq(&it.0, dictionary));
        let known = self.places.iter().position(is_same).or_else(|| self.places.iter().position(Option::is_none));
        let number = known.unwrap_or(self.places.len());
        self.places.resize(self.places.len().max(number + 1), None);
        self.places[number].get_or_insert_with(|| (dictionary.clone(), 0)).1 += 1;
        self.saved_bytes += value.saved_bytes();
        u8::try_from(number).expect("a store has few dictionaries")
    }

    pub fn remove(&mut self, number: u8, saved_bytes: u64) {
        self.saved_bytes -= saved_bytes;
        self.places[usize::from(number)].take_if(|(_, entries)| {
            *entries -= 1;
            *entries == 0
        });
    }
}
