//! The filter that remembers evicted keys.

use ringcache_store::{Authority, Deadline, Limits, Store};

#[test]
fn it_takes_at_most_a_fiftieth_of_the_memory() {
    for (max_bytes, value_bytes) in [(256 << 10, 8), (256 << 10, 200), (4 << 20, 8), (4 << 20, 200)] {
        for slots in [1, 16_384] {
            let slot_of = if slots == 1 { |_: &[u8]| 0 } else { |key: &[u8]| u16::from_le_bytes([key[0], key[1]]) };
            let store = Store::with_seed(Limits { max_bytes, max_entries: None }, slot_of, [1, 2, 3]);
            let (value, mut most_bytes) = (vec![0; value_bytes], 0);
            for number in 0..4 * max_bytes / (40 + value_bytes as u64) {
                let name = number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
                let (key, mut session) = (store.key(&name), store.session(0, Authority::Own, ()));
                session.lock([key.place.slot()]).put(key, &value, Deadline::NEVER).unwrap();
                session.make_room();
                if number % 100 == 0 {
                    most_bytes = store.stats().evicted_bytes.max(most_bytes);
                }
            }
            let case = format!("{most_bytes} of {max_bytes} bytes, values of {value_bytes}, {slots} slots");
            assert!((1..=max_bytes / 50).contains(&most_bytes), "{case}");
        }
    }
}
