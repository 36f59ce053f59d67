//! Bounds on the store and on one key, and the errors that a refused write gets.

pub const MAX_KEY_BYTES: usize = 64 << 10;
/// Of a string, and of each field, value, member or element of a collection.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// Of the memory that one collection takes.
pub const MAX_COLLECTION_BYTES: u64 = 512 << 20;

/// Bounds for the whole store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_bytes: u64,
    pub max_entries: Option<u64>,
}

/// Why a value was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PutError {
    #[error("key is longer than {MAX_KEY_BYTES} bytes")]
    KeyTooLong,
    #[error("value is longer than {MAX_VALUE_BYTES} bytes")]
    ValueTooLong,
    #[error("the entry needs {needed} bytes, and the whole cache may hold {limit}")]
    DoesNotFit { needed: u64, limit: u64 },
}

/// The key holds another kind of value than the call is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key holds another kind of value")]
pub struct WrongKind;

/// Why a part of a value was not changed. The value is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error("{WrongKind}")]
    WrongKind,
    #[error("a collection may take at most {MAX_COLLECTION_BYTES} bytes")]
    CollectionTooLarge,
    #[error(transparent)]
    Put(#[from] PutError),
}

impl From<WrongKind> for WriteError {
    fn from(_: WrongKind) -> Self {
        Self::WrongKind
    }
}
