//! Any bytes from a memcached client: cut into requests, and run if they are about items.

use ringcache_node::{
    commands::Batch,
    memcached::Framer,
    routing::{Mode, Style},
};

use crate::cache::{NODE, run};

/// Panics if the input brings a fault to light.
pub fn check(input: &[u8]) {
    let (mut framer, mut batch) = (Framer::new(!input.len().is_multiple_of(11), 100), Batch::default());
    for piece in input.chunks(input.len() % 7 + 1) {
        batch.bytes.extend_from_slice(piece);
        loop {
            let local = batch.frame_items(&mut framer, &NODE.store);
            if batch.is_empty() && local.is_none() {
                break;
            }
            run(&batch, Mode::internal(Style::Each, Default::default()));
            batch.drop_requests();
            local.iter().for_each(|local| local.write_success(&mut Vec::new()));
            if local.is_some_and(|local| local.is_final) {
                return;
            }
        }
        batch.bytes.drain(..framer.consumed());
        framer.rebase();
    }
}
