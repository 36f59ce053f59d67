//! Compares the two caches' values, for the check that ends a single copy.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use futures::future::try_join;

use super::batch::{Batch, Index};
use crate::{
    failure::Failure,
    read::{Cursor, Reader, unix_ms},
    value::{Digest, Kind, Value},
};

/// ringcache may announce a change a moment after it can be read through another node.
const ANNOUNCEMENT: Duration = Duration::from_millis(50);
/// A deadline that is worked out from the time left is off by the link's delay, and clocks differ a little.
const SLACK_MS: i64 = 5000;

type Summary = (Digest, Option<i64>);

fn summary(value: &Value) -> Summary {
    (Digest::default().with(value.kind, &value.members), value.deadline)
}

/// Where the source has no deadline, the target's default may have given one. A key about to expire may have gone.
fn agree((digest, deadline): Summary, copy: Option<Summary>, exact: bool, now_ms: i64) -> bool {
    let Some((copied_digest, copied_deadline)) = copy else {
        return deadline.is_some_and(|deadline| deadline < now_ms + SLACK_MS);
    };
    let slack = if exact { 0 } else { SLACK_MS };
    digest == copied_digest && deadline.is_none_or(|it| copied_deadline.is_some_and(|copy| (copy - it).abs() <= slack))
}

impl Batch<'_> {
    /// A key that is known to have changed needs no comparing.
    pub fn is_checked(&self, index: Index) -> bool {
        self.copier.checking.load(Relaxed) && self.names[index].1.noticed.is_none()
    }

    fn agree(&self, original: Summary, copy: Option<Summary>) -> bool {
        let exact = self.session.source.abilities.exact_deadlines && self.session.target.abilities.exact_deadlines;
        agree(original, copy, exact, unix_ms())
    }

    /// The values that must be written.
    pub async fn without_equal(&self, values: Vec<(Index, Value)>) -> Result<Vec<(Index, Value)>, Failure> {
        if !self.copier.checking.load(Relaxed) {
            return Ok(values);
        }
        let (checked, mut needed): (Vec<_>, Vec<_>) = values.into_iter().partition(|it| self.is_checked(it.0));
        let keys: Vec<_> = checked.iter().map(|(index, value)| (self.key(*index), value.kind)).collect();
        let mut differing = Vec::new();
        for ((index, value), copy) in checked.into_iter().zip(self.target.values(&keys).await?) {
            if !self.agree(summary(&value), copy.ok().flatten().as_ref().map(summary)) {
                differing.push(index);
                needed.push((index, value));
            }
        }
        self.count_differences(&differing).await?;
        Ok(needed)
    }

    pub async fn equal_in_steps(&self, index: Index, kind: Kind) -> Result<bool, Failure> {
        let key = (self.key(index), kind);
        let (original, copy) = try_join(self.summarize(self.source, key), self.summarize(self.target, key)).await?;
        let equal = original.is_some_and(|original| self.agree(original, copy));
        if !equal {
            self.count_differences(&[index]).await?;
        }
        Ok(equal)
    }

    async fn summarize(&self, reader: Reader<'_>, key: (&Bytes, Kind)) -> Result<Option<Summary>, Failure> {
        let (mut cursor, mut digest) = (Cursor::start(), Digest::default());
        while !cursor.is_over() {
            let page = reader.page(key, &mut cursor, self.session.settings.page_items()).await?;
            let Ok(members) = page else { return Ok(None) };
            digest = digest.with(key.1, &members);
        }
        Ok(reader.deadline(key.0).await?.ok().flatten().map(|deadline| (digest, deadline)))
    }

    /// A key that the source has just changed differs for a good reason.
    async fn count_differences(&self, indices: &[Index]) -> Result<(), Failure> {
        if !indices.is_empty() {
            self.hear_of_changes().await?;
            let keys = self.keys(indices);
            let count = self.session.inbox.read(|work| keys.iter().filter(|it| !work.queue.changed_again(it)).count());
            self.copier.differences.fetch_add(count as u64, Relaxed);
        }
        Ok(())
    }

    /// Whether the source has changed the key since this batch began.
    pub async fn changed_meanwhile(&self, key: &[u8]) -> Result<bool, Failure> {
        self.hear_of_changes().await?;
        Ok(self.session.inbox.read(|work| work.queue.changed_again(key)))
    }

    async fn hear_of_changes(&self) -> Result<(), Failure> {
        tokio::time::sleep(ANNOUNCEMENT).await;
        self.session.catch_up().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deadlines_must_agree_as_closely_as_they_can_be_read() {
        let with = |deadline| (Digest::default(), deadline);
        assert!(!agree(with(Some(90_000)), Some(with(Some(90_001))), true, 0));
        assert!(agree(with(Some(90_000)), Some(with(Some(90_001))), false, 0));
        assert!(!agree(with(Some(90_000)), Some(with(None)), false, 0));
        assert!(agree(with(None), Some(with(Some(90_000))), true, 0));
    }

    #[test]
    fn only_a_key_about_to_expire_may_be_missing() {
        let missing = |deadline| agree((Digest::default(), deadline), None, true, 0);
        assert!(missing(Some(10)) && !missing(Some(90_000)) && !missing(None));
    }
}
