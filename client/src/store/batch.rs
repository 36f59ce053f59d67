//! Loading many keys with one call to the source.

use std::time::Duration;

use futures::future::{join_all, try_join_all};

use super::{Core, Source};
use crate::{Error, cache::Step, client::Lease, format::encode};

const KEYS_PER_LOAD: usize = 500;

/// A key to load, under its lease if it has one.
pub(super) struct Wanted<K> {
    pub key: K,
    pub name: String,
    pub lease: Option<Lease>,
}

impl<S: Source> Core<S> {
    pub(super) async fn get_many(&self, keys: &[S::Key]) -> Result<Vec<Option<S::Value>>, Error> {
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_LOAD) {
            values.extend(self.get_batch(keys).await?);
        }
        Ok(values)
    }

    async fn get_batch(&self, keys: &[S::Key]) -> Result<Vec<Option<S::Value>>, Error> {
        let names = keys.iter().map(|key| self.entries.name(key)).collect::<Result<Vec<_>, _>>()?;
        let steps = join_all(names.iter().map(|name| self.first_step(name))).await;
        let mut values = vec![None; keys.len()];
        let (mut wanted, mut places, mut busy) = (Vec::new(), Vec::new(), Vec::new());
        for (place, (step, name)) in steps.into_iter().zip(names).enumerate() {
            match step {
                Ok(value) | Err(Step::Use { value, .. }) => values[place] = value,
                Err(Step::Wait) => busy.push(place),
                Err(Step::Load(lease)) => {
                    wanted.push(Wanted { key: keys[place].clone(), name, lease });
                    places.push(place);
                }
            }
        }
        // Ours are filled before we wait for anyone else's, so two batches cannot wait for each other.
        let loaded = self.load_and_fill(wanted).await?;
        let awaited = try_join_all(busy.iter().map(|place| self.get(&keys[*place]))).await?;
        for (place, value) in places.into_iter().zip(loaded).chain(busy.into_iter().zip(awaited)) {
            values[place] = value;
        }
        Ok(values)
    }

    /// The answer if this process has it, or else what the cluster says.
    async fn first_step(&self, name: &str) -> Result<Option<S::Value>, Step<S::Value>> {
        match self.known(name).await.or_else(|| self.entries.near(name)) {
            Some(value) => Ok(value),
            None => Err(self.entries.step(name, Duration::ZERO).await),
        }
    }

    pub(super) async fn load(&self, wanted: &[Wanted<S::Key>]) -> Result<Vec<Option<S::Value>>, Error> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        wanted.iter().for_each(|it| self.entries.count_load(it.lease.as_ref()));
        let keys: Vec<_> = wanted.iter().map(|it| it.key.clone()).collect();
        let values = self.source.load_many(&keys).await.map_err(Error::from_source)?;
        match values.len() == keys.len() {
            true => Ok(values),
            false => {
                Err(Error::from_source(format!("load_many gave {} results for {} keys", values.len(), keys.len())))
            }
        }
    }

    pub(super) async fn load_and_fill(&self, wanted: Vec<Wanted<S::Key>>) -> Result<Vec<Option<S::Value>>, Error> {
        let values = self.load(&wanted).await?;
        let payloads = values.iter().map(|value| encode(value.as_ref())).collect::<Result<Vec<_>, _>>()?;
        let fill = |(wanted, payload): (Wanted<S::Key>, _)| async move {
            self.entries.fill(&wanted.name, wanted.lease?, &payload).await
        };
        join_all(wanted.into_iter().zip(payloads).map(fill)).await;
        Ok(values)
    }
}
