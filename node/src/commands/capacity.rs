//! The check before a write that can take more memory, unless `evictOnly` is `Any`.
//!
//! It comes before the command and judges it by its arguments, so a refused command has changed nothing. Where the
//! size of a result cannot be known beforehand, the least that it can be is used, and the next write is refused instead.
//!
//! A refusal must not leave work half done, as when a job has been taken from one key and finds no room in another. So work
//! that has removed something may use a reserve, and a transaction, or a script that has written, is undone if it is refused.

use ringcache_store::{Demand, Journal, MAX_VALUE_BYTES, OverCapacity, Store, Txn};

use super::{CommandError, KeyUse, Request, Stores, streams::reading};

/// What a collection needs for an argument beyond its bytes, about.
const ARGUMENT_OVERHEAD_BYTES: usize = 8;

const REFUSAL: &str = "OOM command not allowed when used memory > 'maxmemory'.";

impl From<OverCapacity> for CommandError {
    fn from(_: OverCapacity) -> Self {
        Self::fixed(REFUSAL)
    }
}

/// Whether a reply is that of a command which this check has refused.
#[inline]
pub fn is_refusal(reply: &[u8]) -> bool {
    reply.strip_prefix(b"-").is_some_and(|error| error.starts_with(REFUSAL.as_bytes()))
}

/// Whether the store could refuse one of a transaction's commands, and not the others.
pub fn may_refuse_part(store: &Store, requests: &[Request<'_>]) -> bool {
    let is_checked = |request: &Request| request.command.grows() || request.command.key_use == KeyUse::ReadStreams;
    requests.len() > 1 && store.evicts_only_expiring() && requests.iter().any(is_checked)
}

/// Refuses a growing command for which the keys that may not be evicted leave no room. The same work's earlier writes
/// have added `promised_bytes` that are not in the store yet.
pub fn check_capacity<J: Journal>(
    txn: &mut Txn<'_, '_, J>,
    request: Request<'_>,
    promised_bytes: u64,
) -> Result<(), CommandError> {
    if request.command.may_remove() {
        txn.open_reserve();
    }
    let mut keys = request.keys();
    let Some(first) = keys.next() else { return Ok(()) };
    let string = |at| Demand::String(request.arg(at).len());
    // An offset that is no number, or is out of range, is for the command to refuse.
    let offset = |per_byte| request.integer(2).ok().and_then(|it| usize::try_from(it / per_byte).ok());
    let mut footprint = |key| txn.peek(key).map_or(0, |entry| entry.footprint_bytes());
    let demand = match request.command.stores {
        // Redis never refuses this, but consumers that do not acknowledge would then add to a stream without end.
        Stores::Nothing if request.command.key_use == KeyUse::ReadStreams => {
            let demands = reading::demands(txn, request);
            return Ok(txn.check_capacity_beside(promised_bytes, demands)?);
        }
        Stores::Nothing => return Ok(()),
        Stores::Pairs => {
            let pairs = request.key_positions().filter(|&at| at + 1 < request.words());
            return Ok(txn.check_capacity_beside(promised_bytes, pairs.map(|at| (request.key(at), string(at + 1))))?);
        }
        Stores::Value => (first, string(2)),
        Stores::ValueWithTtl(_) => (first, string(3)),
        stores @ (Stores::Bytes | Stores::Bit) => {
            let (per_byte, written) = if stores == Stores::Bit { (8, 1) } else { (1, request.arg(3).len()) };
            let end = offset(per_byte).filter(|&it| it < MAX_VALUE_BYTES).map_or(0, |it| it + written);
            (first, Demand::String(txn.peek(first).map_or(0, |entry| entry.value_len()).max(end)))
        }
        Stores::Duplicate => (keys.next().unwrap_or(first), Demand::Footprint(footprint(first))),
        Stores::Union => (first, Demand::Footprint(keys.map(footprint).max().unwrap_or(0))),
        Stores::Stated => (first, Demand::Footprint(request.integer(2)?.unsigned_abs())),
        Stores::Computed => (first, Demand::String(0)),
        Stores::Sorted => {
            return Ok(
                txn.check_capacity_beside(promised_bytes, keys.map(|destination| (destination, Demand::String(0))))?
            );
        }
        Stores::Arguments => {
            let added = request.args_from(2).map(|word| word.len() + ARGUMENT_OVERHEAD_BYTES).sum::<usize>();
            (first, Demand::Added(added.max(1) as u64))
        }
    };
    Ok(txn.check_capacity_beside(promised_bytes, [demand])?)
}
