//! Requests of every kind in the command table, on keys of their own, and keys that expire or are evicted.
//!
//! Their replies are checked only for errors that nothing explains. What they leave must be the same on every replica.

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use ringcache_node::{
    commands::{Action, Origin, table},
    routing::Router,
};

use crate::{
    connection::{self, Request},
    templates,
    values::{Token, words},
};

/// No other client uses this database.
const DATABASE: u8 = 7;
const FILLERS: usize = 12;

/// What the requests are drawn from.
pub struct Medley(Vec<Vec<String>>);

/// Some requests, which are a transaction or a pipeline.
pub struct Mix {
    requests: Vec<Request>,
    is_transaction: bool,
}

impl Default for Medley {
    fn default() -> Self {
        let is_on_keys = |template: &String| {
            let command = template.split(' ').next().and_then(|name| table::find(name.as_bytes()));
            command.is_some_and(|command| matches!(command.action, Action::Data(_)))
        };
        let later = [templates::NEWER, templates::OF_VALKEY].concat().into_iter().map(String::from).collect();
        let families = templates::families(|_| true).into_iter().chain([later]);
        Self(families.map(|family| family.into_iter().filter(is_on_keys).collect()).collect())
    }
}

impl Medley {
    pub fn draw(&self, token: Token, rng: &mut StdRng) -> Mix {
        if rng.random_ratio(1, 3) {
            // These expire during the run, or else are there to be evicted.
            let filler = |at| {
                let ttl_ms = if rng.random() { rng.random_range(1..500) } else { 3_600_000 }.to_string();
                (DATABASE, words([b"SET", format!("filler:{token}:{at}").as_bytes(), b"x", b"PX", ttl_ms.as_bytes()]))
            };
            return Mix { requests: (0..FILLERS).map(filler).collect(), is_transaction: false };
        }
        let (family, is_transaction) = (self.0.choose(rng).expect("there are families"), rng.random_ratio(1, 3));
        let request = |_| {
            let words = templates::draw(family.choose(rng).expect("no family is empty"), rng);
            let words =
                templates::without_tags(if rng.random_ratio(1, 5) { templates::as_script(words) } else { words });
            (DATABASE, words.into_iter().map(String::into_bytes).collect())
        };
        // A connection refuses a command with the wrong number of words itself.
        let is_well_formed = |(_, words): &Request| {
            !matches!(table::lookup(&words[0], words.len(), Origin::Client).action, Action::Refuse(_))
        };
        Mix { requests: (0..3).map(request).filter(is_well_formed).collect(), is_transaction }
    }
}

impl Mix {
    /// Gives the replies that the client gets.
    pub async fn send(self, router: Router) -> Vec<u8> {
        match self.is_transaction {
            true => connection::transaction(&router, &[], &self.requests).await,
            false => connection::pipeline(&router, &self.requests).await,
        }
    }
}
