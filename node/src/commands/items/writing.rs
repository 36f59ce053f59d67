//! Storing, deleting and counting with items.

use ringcache_store::{Freshness, Tag};

use super::Work;
use crate::{
    memcached::{Arithmetic, Delete, Item, Status, Store, StoreMode, number},
    state::ItemCount,
};

type Written = Result<Item, Status<'static>>;

/// An item with no id matches none.
fn matches(tag: Tag, expected_cas: Option<u64>) -> bool {
    expected_cas.is_none_or(|cas| cas == tag.cas && cas != 0)
}

impl Work<'_, '_, '_, '_> {
    pub(super) fn store(&mut self, store: Store) -> Written {
        self.count(ItemCount::Sets);
        let fits =
            store.len == self.words.data.len() && self.cx.node.store().admits(self.key.bytes.len(), store.len).is_ok();
        let written = match store.mode {
            _ if !fits => self.refuse_too_large(store),
            StoreMode::Append | StoreMode::Prepend => self.extend(store),
            _ if store.expected_cas.is_some() => self.compare_and_swap(store),
            StoreMode::Add if self.cx.txn.peek(self.key).is_some() => Err(Status::NotStored),
            StoreMode::Replace if self.find().is_none() => Err(Status::NotStored),
            _ => self.replace(store),
        };
        written.inspect(|_| self.count(ItemCount::Stored))
    }

    fn replace(&mut self, store: Store) -> Written {
        self.void_lease();
        self.put(None, self.deadline(store.expiry), Tag { flags: store.flags, ..Tag::default() })
    }

    /// The value that a `set` was meant to replace is out of date, so it goes.
    fn refuse_too_large(&mut self, store: Store) -> Written {
        self.count(ItemCount::TooLarge);
        if store.mode == StoreMode::Set && store.expected_cas.is_none() && self.find().is_some() {
            self.void_lease();
            self.cx.delete(self.key);
        }
        Err(Status::TooLarge)
    }

    fn compare_and_swap(&mut self, store: Store) -> Written {
        let Some((tag, deadline)) = self.find() else {
            self.count(ItemCount::CasMisses);
            return Err(Status::Missing);
        };
        if matches(tag, store.expected_cas) {
            self.count(ItemCount::CasHits);
            return self.replace(store);
        }
        if store.may_be_stale && store.expected_cas < Some(tag.cas) {
            self.count(ItemCount::CasHits);
            return self.put(None, deadline, Tag { flags: store.flags, freshness: Freshness::Stale, cas: 0 });
        }
        self.count(ItemCount::CasMismatches);
        Err(Status::Changed)
    }

    fn extend(&mut self, store: Store) -> Written {
        let Some((tag, deadline)) = self.find() else {
            let expiry = store.vivify.filter(|_| self.cx.txn.peek(self.key).is_none()).ok_or(Status::NotStored)?;
            return self.replace(Store { expiry, ..store });
        };
        if !matches(tag, store.expected_cas) {
            return Err(Status::Changed);
        }
        let (old, new) = (self.cx.txn.peek(self.key).ok_or(Status::NotStored)?.value(), self.words.data);
        self.cx.node.store().admits(self.key.bytes.len(), old.len() + new.len()).or(Err(Status::NotStored))?;
        let value = if store.mode == StoreMode::Append { [&old, new] } else { [new, &old] }.concat();
        self.void_lease();
        self.put(Some(&value), deadline, Tag { flags: tag.flags, ..Tag::default() })
    }

    pub(super) fn delete(&mut self, delete: Delete) -> Written {
        let found = self.find();
        if found.is_some_and(|(tag, _)| !matches(tag, delete.expected_cas)) {
            self.count(ItemCount::DeleteMisses);
            return Err(Status::Changed);
        }
        self.void_lease();
        self.count(if found.is_some() { ItemCount::DeleteHits } else { ItemCount::DeleteMisses });
        let (tag, deadline) = found.ok_or(Status::Missing)?;
        let freshness = if delete.invalidates { Freshness::Stale } else { Freshness::Fresh };
        if delete.empties {
            self.put(Some(b""), deadline, Tag { freshness, ..Tag::default() })?;
        } else if delete.invalidates {
            let cas = self.new_cas();
            self.cx.txn.retag(self.key, Tag { cas, freshness, ..tag });
        } else {
            self.cx.delete(self.key);
        }
        delete.touch.filter(|_| delete.invalidates).into_iter().for_each(|expiry| self.touch(expiry));
        Ok(Item::default())
    }

    pub(super) fn calculate(
        &mut self,
        Arithmetic { delta, subtracts, expected_cas, initial, touch }: Arithmetic,
    ) -> Written {
        let [hits, misses] = match subtracts {
            true => [ItemCount::DecrementHits, ItemCount::DecrementMisses],
            false => [ItemCount::IncrementHits, ItemCount::IncrementMisses],
        };
        let found = self.find();
        let (result, tag, deadline) = match (found, initial) {
            (Some((tag, _)), _) if !matches(tag, expected_cas) => return Err(Status::Changed),
            (Some((tag, deadline)), _) => {
                let old = self.cx.txn.peek(self.key).and_then(|entry| leading_number(&entry.value()));
                let old = old.ok_or(Status::NotNumeric)?;
                self.count(hits);
                (if subtracts { old.saturating_sub(delta) } else { old.wrapping_add(delta) }, tag, deadline)
            }
            (None, Some(_)) if self.cx.txn.peek(self.key).is_some() => return Err(Status::NotStored),
            (None, Some((number, expiry))) => (number, Tag::default(), self.deadline(expiry)),
            (None, None) => {
                self.count(misses);
                return Err(Status::Missing);
            }
        };
        self.void_lease();
        let (earlier_ttl, text) = (found.and_then(|_| self.ttl(deadline)), result.to_string());
        let deadline = touch.map_or(deadline, |expiry| self.touched_deadline(expiry));
        let stored = self.put(Some(text.as_bytes()), deadline, Tag { flags: tag.flags, ..Tag::default() })?;
        Ok(Item { number: result, earlier_ttl, is_new: found.is_none(), ..stored })
    }
}

/// memcached pads a number that has become shorter with spaces, and so ignores what follows one.
fn leading_number(value: &[u8]) -> Option<u64> {
    value.trim_ascii_start().split(u8::is_ascii_whitespace).next().and_then(number)
}
