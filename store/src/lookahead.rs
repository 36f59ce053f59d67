//! Loads the memory that a pipeline's keys will touch, before its commands run.
//!
//! The index leads to the entry and the entry to its neighbours. Asking for one part of all the keys before the next part
//! of any lets the processor wait for them all at once.

use std::sync::atomic::Ordering::Relaxed;

use crate::{
    Place, Policy, Store,
    key::{stripe_of, table_of},
    prefetch::{prefetch, prefetch_to_write},
    table::{Table, Whereabouts},
};

/// The keys whose memory is asked for together.
const GROUP: usize = 40;
/// Further ahead than this, the lines would be gone again before they are used.
const MAX_PREFETCHED: usize = 12 * GROUP;

impl Store {
    /// Starts to load the memory that using these keys will touch. It is only a hint: a stripe that is busy is skipped.
    #[inline]
    pub fn prefetch(&self, places: impl IntoIterator<Item = Place>) {
        let (mut wanted, mut count) = ([Place::default(); GROUP], 0);
        places.into_iter().take(MAX_PREFETCHED).for_each(|place| {
            if count == GROUP {
                self.prefetch_places(&wanted);
                count = 0;
            }
            (wanted[count], count) = (place, count + 1);
        });
        self.prefetch_places(&wanted[..count]);
    }

    /// The first part of that, which takes no lock. It is best asked for as soon as a key is known.
    #[inline]
    pub fn prefetch_index(&self, place: Place) {
        prefetch_to_write(std::ptr::from_ref(&self.stripes[stripe_of(place.slot)]).cast());
        let table = self.hints.tables[stripe_of(place.slot)] + table_of(place.slot) * size_of::<Table>();
        prefetch(std::ptr::without_provenance(table));
        Whereabouts(self.hints.of(place).load(Relaxed)).prefetch(place);
    }

    fn prefetch_places(&self, places: &[Place]) {
        let stripe = |place: Place| self.stripes[stripe_of(place.slot)].0.try_lock();
        let mut is_any_split = false;
        for &place in places {
            self.prefetch_index(place);
            is_any_split |= Whereabouts(self.hints.of(place).load(Relaxed)) == Whereabouts::SPLIT;
        }
        for &place in places.iter().filter(|_| is_any_split) {
            stripe(place).inspect(|stripe| stripe.prefetch_index(place));
        }
        let mut handles = [None; GROUP];
        for (&place, handle) in places.iter().zip(&mut handles) {
            let Some(stripe) = stripe(place) else { continue };
            let Whereabouts(now) = stripe.table(place.slot).whereabouts();
            if self.hints.of(place).load(Relaxed) != now {
                self.hints.of(place).store(now, Relaxed);
            }
            *handle = stripe.prefetch_entry(place);
        }
        // Under the other policies, a use of a large cache leaves an entry where it is.
        if self.policy() == Policy::Lfu {
            for (&place, handle) in places.iter().zip(handles).filter_map(|(place, handle)| Some((place, handle?))) {
                stripe(place).inspect(|stripe| stripe.prefetch_neighbours(handle));
            }
        }
    }
}
