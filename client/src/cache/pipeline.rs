//! Several commands in one round trip.

use std::{
    collections::HashMap,
    fmt::{self, Display},
};

use futures::future::join_all;
use redis::Cmd;
use serde::{Serialize, de::DeserializeOwned};

use super::Cache;
use crate::{
    Error,
    client::{Request, millis, parse},
    format::{decode, encode},
};

/// Commands that are sent together, to any shards. [`Cache::pipeline`] makes one.
///
/// Each key's commands run in order on its primary, past the near cache; different keys' run side by side. After a
/// broken connection a key's commands are sent again, so a `get` may then see a `set` that follows it.
#[must_use = "nothing is sent until `run`"]
pub struct Pipeline<'c, K: ?Sized, V> {
    cache: &'c Cache<K, V>,
    /// Each key's commands, with the place of each `get` among the results.
    keys: HashMap<String, Vec<(Cmd, Option<usize>)>>,
    gets: usize,
    error: Option<Error>,
}

impl<'c, K: Display + ?Sized, V: Serialize + DeserializeOwned> Pipeline<'c, K, V> {
    pub(super) fn new(cache: &'c Cache<K, V>) -> Self {
        Self { cache, keys: HashMap::new(), gets: 0, error: None }
    }

    /// Reads a key. The value is among the results of [`run`](Self::run).
    pub fn get(mut self, key: &K) -> Self {
        let place = self.gets;
        self.gets += 1;
        self.add(key, Some(place), |name| Ok(Cmd::get(name)))
    }

    /// Stores a value, as [`Cache::set`] does.
    pub fn set(self, key: &K, value: &V) -> Self {
        let entries = &self.cache.entries;
        self.add(key, None, |name| {
            let ttl = entries.lifetimes.ttl(true, rand::random()).unwrap_or(entries.lifetimes.ttl);
            Ok(Cmd::pset_ex(name, entries.format.pack(&encode(Some(value))?)?, millis(ttl)))
        })
    }

    /// Deletes a key. Unlike [`Cache::invalidate`], a failure is an error and is not retried.
    pub fn remove(self, key: &K) -> Self {
        self.add(key, None, |name| Ok(Cmd::del(name)))
    }

    fn add(mut self, key: &K, place: Option<usize>, command: impl FnOnce(&str) -> Result<Cmd, Error>) -> Self {
        match self.cache.entries.name(key).and_then(|name| Ok((command(&name)?, name))) {
            Ok((command, name)) => self.keys.entry(name).or_default().push((command, place)),
            Err(error) => _ = self.error.get_or_insert(error),
        }
        self
    }

    /// Sends the commands, and returns what each `get` found, in order.
    ///
    /// # Errors
    ///
    /// If a key or value could not be encoded, nothing was sent. After any other error, some commands may have run.
    pub async fn run(self) -> Result<Vec<Option<V>>, Error> {
        self.error.map_or(Ok(()), Err)?;
        let entries = &self.cache.entries;
        let send = |(name, mut commands): (String, Vec<(Cmd, Option<usize>)>)| async move {
            if entries.client.backlog.holds(&name) {
                commands.insert(0, (Cmd::del(&name), None));
            }
            let (commands, places): (Vec<_>, Vec<_>) = commands.into_iter().unzip();
            let replies = entries.client.link.run(Request::to_primary(&name, commands)).await;
            if places.contains(&None) {
                entries.client.forget_near(&name);
            }
            replies.map(|replies| places.into_iter().zip(replies))
        };
        let outcomes = join_all(self.keys.into_iter().map(send)).await;
        let mut values: Vec<_> = (0..self.gets).map(|_| None).collect();
        for (place, reply) in outcomes.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            if let Some(place) = place
                && let Some(stored) = parse::<Option<Vec<u8>>>(reply)?
            {
                values[place] = decode(&entries.format.unpack(&stored)?)?;
            }
        }
        Ok(values)
    }
}

impl<K: ?Sized, V> fmt::Debug for Pipeline<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipeline").field("keys", &self.keys.len()).finish_non_exhaustive()
    }
}
