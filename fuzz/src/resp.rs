//! Any bytes from a client: parsed, and run if they are commands.

use ringcache_node::{
    commands::{Batch, Origin},
    resp::{Bounds, Parser, Protocol},
    routing::{Mode, Style},
};

use crate::cache::{NODE, run};

/// Panics if the input brings a fault to light.
pub fn check(input: &[u8]) {
    let (mut parser, mut batch) = (Parser::default(), Batch::default());
    'reads: for piece in input.chunks(input.len() % 7 + 1) {
        batch.bytes.extend_from_slice(piece);
        loop {
            match parser.next(&mut batch.bytes, Bounds::AUTHENTICATED, |span| batch.args.push(span.into())) {
                Ok(true) => batch.finish_request(&NODE.store, Origin::Client),
                Ok(false) => break,
                Err(_) => break 'reads,
            }
        }
    }
    run(
        &batch,
        Mode {
            protocol: Protocol::Resp3,
            ..Mode::internal([Style::Atomic, Style::Each][input.len() % 2], Default::default())
        },
    );
}
