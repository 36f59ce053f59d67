//! Resident memory, as the kernel counts it.

use ringcache_e2e::process::memory_bytes;

use crate::standalone_in;

const MAX_MEMORY: usize = 96 << 20;
/// Partly filled pages of each stripe, freed memory that is kept for reuse, and the connection's buffers.
const FIXED_BYTES: usize = 24 << 20;
/// The allocator's huge pages are resident whole, however little of each is in use. How many it has depends on when the
/// node allowed them, and on which threads served the connection.
const HUGE_PAGE_BYTES: usize = 32 << 20;

#[test]
fn resident_memory_follows_the_limit_while_the_sizes_of_values_shift() {
    check_peak(&[("MIMALLOC_ALLOW_THP", "0")], FIXED_BYTES);
}

#[test]
fn huge_pages_add_a_bounded_amount_to_that() {
    check_peak(&[], FIXED_BYTES + HUGE_PAGE_BYTES);
}

fn check_peak(environment: &[(&str, &str)], allowed_bytes: usize) {
    let (server, _ports) = standalone_in(environment, &["--max-memory", &MAX_MEMORY.to_string()]);
    let (mut connection, bytes) = (server.connect(), vec![b'v'; 2 << 20]);
    let empty = memory_bytes(server.child.id(), "VmRSS");
    let (mut key, mut favourites) = (0usize, Vec::new());
    for least in [450, 150_000, 1500, 1 << 20, 10_000] {
        let mut written = 0;
        while written < MAX_MEMORY {
            let (mut pipeline, end) = (redis::pipe(), written + (1 << 20));
            while written < end {
                let value = &bytes[..least + key * 7919 % least];
                pipeline.set(key, value);
                favourites.extend((least < 2000 && key % 10 == 0).then_some(key));
                (key, written) = (key + 1, written + value.len());
            }
            // Scattered small entries stay in use, and must not pin the memory around them.
            let turn = favourites.iter().skip(written / (1 << 20) % 32).step_by(32);
            turn.fold(&mut pipeline, |pipeline, key| pipeline.strlen(key)).exec(&mut connection).unwrap();
        }
    }
    let added = (memory_bytes(server.child.id(), "VmHWM") - empty) as usize;
    assert!((MAX_MEMORY * 9 / 10..MAX_MEMORY * 115 / 100 + allowed_bytes).contains(&added), "{} MiB", added >> 20);
}
