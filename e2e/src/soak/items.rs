//! A memcached client, whose items share the cache with everything else.

use std::io;

use rand::RngExt;

use super::session::{Failure, Session};
use crate::memcached::Memcached;

/// Stores items of all sizes, reads them in one request, and tries each CAS id twice.
pub fn swaps(session: &mut Session) -> Result<(), Failure> {
    let (size, first) = ([100, 10_000, 400_000][session.random.random_range(0..3)], session.random.random::<u32>());
    let keys: Vec<_> = (0..8).map(|number| format!("item:{first}:{number}")).collect();
    let round = || -> io::Result<Option<String>> {
        let (mut client, value) =
            (Memcached::connect(&session.target.host, session.memcached_port)?, vec![first as u8; size]);
        keys.iter().try_for_each(|key| client.store(&format!("set {key} {first} 3600"), &value, None).map(drop))?;
        for (key, item) in client.gets(&keys)? {
            let mut swap = || client.store(&format!("cas {key} 0 3600"), b"swapped", Some(item.cas));
            if item.flags != first || item.value != value || [swap()?, swap()?] == ["STORED"; 2] {
                return Ok(Some(format!("{key} is not what was stored, or its CAS id matched twice")));
            }
        }
        Ok(None)
    };
    let problem = round().unwrap_or_else(|error| Some(format!("the memcached port failed: {error}")));
    problem.inspect(|problem| session.complain(format_args!("{problem}")));
    Ok(())
}
