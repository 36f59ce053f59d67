//! Fuzz targets for all that reads bytes from outside. `fuzz/run` runs them under libFuzzer.

mod cache;
mod effects;
mod memcached;
mod peer;
mod resp;

/// Takes any bytes, and panics only on a fault.
pub type Target = fn(&[u8]);

/// Each target by its name.
pub const TARGETS: [(&str, Target); 5] = [
    ("resp", resp::check),
    ("memcached-text", memcached::check),
    ("memcached-binary", memcached::check),
    ("peer", peer::check),
    ("effects", effects::check),
];

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn every_seed_passes_when_cut_anywhere_or_with_any_byte_changed() {
        for (name, check) in super::TARGETS {
            let seed = fs::read(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            for at in 0..seed.len() {
                let mut changed = seed.clone();
                changed[at] ^= 1 << (at % 8);
                check(&changed);
                check(&seed[..=at]);
            }
        }
    }
}
