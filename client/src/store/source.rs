//! Where the data lives.

use std::fmt::Display;

use serde::{Serialize, de::DeserializeOwned};

use crate::BoxError;

/// The database behind a [`Store`](crate::Store). Implement the methods with `async fn`.
///
/// They should have timeouts of their own: the store waits for as long as they take.
pub trait Source: Send + Sync + 'static {
    /// Two keys are the same if their `Display` text is.
    type Key: Display + Clone + Send + Sync + 'static;
    /// What is cached.
    type Value: Serialize + DeserializeOwned + Clone + Send + Sync + 'static;
    /// Reaches the caller inside [`Error::Source`](crate::Error::Source).
    type Error: Into<BoxError> + Send;

    /// Returns `None` if there is no such key. It must see every write that has returned.
    fn load(&self, key: &Self::Key) -> impl Future<Output = Result<Option<Self::Value>, Self::Error>> + Send;

    /// Stores each value, or deletes the key where there is none, and returns once that is committed.
    ///
    /// No key appears twice. Write-behind repeats a call that failed, so repeating one must be harmless.
    fn write(
        &self,
        changes: &[(Self::Key, Option<Self::Value>)],
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Returns a result for each key, in order. By default they are loaded one by one; one query is better.
    fn load_many(
        &self,
        keys: &[Self::Key],
    ) -> impl Future<Output = Result<Vec<Option<Self::Value>>, Self::Error>> + Send {
        async move {
            let mut values = Vec::with_capacity(keys.len());
            for key in keys {
                values.push(self.load(key).await?);
            }
            Ok(values)
        }
    }
}

/// A source that can list its keys, which a [`Guard`](crate::Guard) needs.
pub trait Listing: Source {
    /// Returns the next keys in some fixed order, from the start if `after` is `None`, and none at the end.
    ///
    /// In SQL: `SELECT id FROM users WHERE id > $after ORDER BY id LIMIT 10000`.
    fn keys(&self, after: Option<&Self::Key>) -> impl Future<Output = Result<Vec<Self::Key>, Self::Error>> + Send;
}
