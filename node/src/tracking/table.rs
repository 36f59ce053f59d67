//! Who has read what, and what each is yet to be told.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use ringcache_topology::Incarnation;

use super::{Bell, Filter, Notice, Notices, ScriptReads, filter::Filtering, script_reads::Meanwhile};
use crate::prefixes::PrefixIndex;

/// Pairs of a key and a client that has read it. Each takes about 30 bytes.
const MAX_READS: usize = 1 << 18;
/// For all subscribers together.
const MAX_WAITING_BYTES: usize = 8 << 20;

/// Which port a subscriber came by, which decides the changes that it is told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Plain,
    Cluster,
    Peer,
}

/// How a change came to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Own,
    Replicated,
    Peer,
}

impl Source {
    pub(super) fn reaches(self, audience: Audience) -> bool {
        matches!(
            (self, audience),
            (Self::Own, _) | (Self::Replicated, Audience::Cluster) | (Self::Peer, Audience::Plain)
        )
    }
}

/// Which changes a subscriber wants to hear of.
#[derive(Clone, Debug, Default)]
pub struct Interest {
    /// Every change to a key that starts with one of these is told. Without any, those to keys that were read.
    pub prefixes: Vec<Vec<u8>>,
    pub skips_own_writes: bool,
}

impl Interest {
    /// Leaves out each prefix that a shorter one covers, so that a key matches at most one.
    fn distinct_prefixes(&self) -> Vec<&[u8]> {
        distinct(self.prefixes.iter())
    }
}

fn distinct<'p>(prefixes: impl Iterator<Item = &'p Vec<u8>>) -> Vec<&'p [u8]> {
    let mut prefixes: Vec<&[u8]> = prefixes.map(Vec::as_slice).collect();
    prefixes.sort_unstable();
    prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
    prefixes
}

struct Subscriber {
    audience: Audience,
    interest: Interest,
    notices: Notices,
    /// It may hold copies: it has read since it was last told to drop everything.
    has_read: bool,
    bell: Arc<Bell>,
}

impl Subscriber {
    fn tell(&mut self, notice: Notice<'_>, waiting_bytes: &mut usize) {
        let bytes = Notices::bytes_for(notice.key);
        if self.notices.bytes() + bytes > Notices::MAX_BYTES || *waiting_bytes + bytes > MAX_WAITING_BYTES {
            self.tell_everything(waiting_bytes);
        } else if !self.notices.everything {
            self.notices.add(notice);
            *waiting_bytes += bytes;
            self.bell.ring();
        }
    }

    fn tell_everything(&mut self, waiting_bytes: &mut usize) {
        *waiting_bytes -= std::mem::replace(&mut self.notices, Notices::EVERYTHING).bytes();
        self.has_read = false;
        self.bell.ring();
    }
}

#[derive(Default)]
pub(super) struct Table {
    subscribers: BTreeMap<u64, Subscriber>,
    /// The subscribers that have prefixes, and the number of those that have none.
    broadcast: PrefixIndex<u64>,
    readers: usize,
    plain_clients: usize,
    /// Those of them that have no prefixes, and so may need to hear of any key.
    plain_readers: usize,
    pub filter_version: u64,
    /// A key's hash, and a subscriber. The write that invalidates a key brings its bytes, so they need not be kept.
    reads: BTreeSet<(u64, u64)>,
    /// For each subscriber that has scripts under way.
    scripting: BTreeMap<u64, Meanwhile>,
    hasher: RandomState,
    waiting_bytes: usize,
    /// The other primaries, and those whose changes are arriving.
    required: BTreeSet<Incarnation>,
    pub followed: BTreeMap<Incarnation, Filtering>,
    uncovered: bool,
}

impl Table {
    pub fn add(&mut self, id: u64, audience: Audience, interest: Interest, bell: Arc<Bell>) {
        interest.distinct_prefixes().into_iter().for_each(|prefix| self.broadcast.insert(prefix, id));
        self.readers += usize::from(interest.prefixes.is_empty());
        if audience == Audience::Plain {
            self.filter_version += u64::from(self.plain_readers == 0);
            self.plain_clients += 1;
            self.plain_readers += usize::from(interest.prefixes.is_empty());
        }
        self.subscribers
            .insert(id, Subscriber { audience, interest, notices: Notices::default(), has_read: false, bell });
    }

    /// A subscriber that had prefixes must still have some, and one that had none must get none.
    pub fn set_interest(&mut self, id: u64, interest: Interest) {
        let Some(subscriber) = self.subscribers.get_mut(&id) else { return };
        subscriber.interest.distinct_prefixes().into_iter().for_each(|prefix| self.broadcast.remove(prefix, &id));
        interest.distinct_prefixes().into_iter().for_each(|prefix| self.broadcast.insert(prefix, id));
        subscriber.interest = interest;
        self.filter_version += u64::from(subscriber.audience == Audience::Plain && self.plain_readers == 0);
    }

    /// Its reads stay until their keys change or the table is full.
    pub fn remove(&mut self, id: u64) {
        self.take(id);
        self.scripting.remove(&id);
        let Some(Subscriber { interest, audience, .. }) = self.subscribers.remove(&id) else { return };
        interest.distinct_prefixes().into_iter().for_each(|prefix| self.broadcast.remove(prefix, &id));
        self.readers -= usize::from(interest.prefixes.is_empty());
        if audience == Audience::Plain {
            self.plain_clients -= 1;
            self.plain_readers -= usize::from(interest.prefixes.is_empty());
            self.filter_version += u64::from(self.plain_readers == 0);
        }
        if self.readers == 0 {
            self.reads.clear();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.subscribers.is_empty()
    }

    pub fn has_plain_clients(&self) -> bool {
        self.plain_clients > 0
    }

    pub fn take(&mut self, id: u64) -> Notices {
        let notices = self.subscribers.get_mut(&id).map(|it| std::mem::take(&mut it.notices)).unwrap_or_default();
        self.waiting_bytes -= notices.bytes();
        notices
    }

    pub fn will_read(&mut self, id: u64, key: &[u8]) {
        if self.reads.len() >= MAX_READS {
            self.reads.clear();
            let readers = self.subscribers.values_mut().filter(|it| it.has_read && it.interest.prefixes.is_empty());
            readers.for_each(|reader| reader.tell_everything(&mut self.waiting_bytes));
        }
        let Some(subscriber) = self.subscribers.get_mut(&id) else { return };
        subscriber.has_read = true;
        if self.uncovered && subscriber.audience == Audience::Plain {
            // A change might go unnoticed just now, so the value is not one to keep.
            subscriber.tell(Notice::of_name(key, 0), &mut self.waiting_bytes);
        } else if subscriber.interest.prefixes.is_empty() {
            self.reads.insert((self.hasher.hash_one(key), id));
        }
    }

    pub fn will_read_something(&mut self, id: u64) {
        self.scripting.entry(id).or_default().has_missed_some |= self.uncovered;
    }

    /// A key that has changed since [`Table::will_read_something`] may have done so after it was read.
    pub fn has_read(&mut self, id: u64, reads: &ScriptReads) {
        let meanwhile = self.scripting.remove(&id);
        let Some(keys) = reads.keys() else {
            return self
                .subscribers
                .get_mut(&id)
                .into_iter()
                .for_each(|it| it.tell_everything(&mut self.waiting_bytes));
        };
        for key in keys {
            match self.subscribers.get_mut(&id) {
                Some(subscriber)
                    if meanwhile.as_ref().is_none_or(|it| it.may_have_changed(self.hasher.hash_one(key))) =>
                {
                    subscriber.tell(Notice::of_name(key, 0), &mut self.waiting_bytes);
                }
                _ => self.will_read(id, key),
            }
        }
    }

    pub fn will_write(&mut self, id: u64, key: &[u8]) {
        let subscriber = self.subscribers.get_mut(&id).filter(|subscriber| !subscriber.interest.skips_own_writes);
        if let Some(subscriber) = subscriber.filter(|_| self.reads.remove(&(self.hasher.hash_one(key), id))) {
            subscriber.tell(Notice::of_name(key, id), &mut self.waiting_bytes);
        }
    }

    pub fn changed(&mut self, source: Source, notice @ Notice { key, writer, .. }: Notice<'_>) {
        for (id, meanwhile) in &mut self.scripting {
            if *id != writer || self.subscribers.get(id).is_some_and(|it| !it.interest.skips_own_writes) {
                meanwhile.note(self.hasher.hash_one(key));
            }
        }
        // Returns whether the subscriber is done with the key. One that skips its own write may keep what it wrote.
        let mut tell = |id: u64| {
            let Some(subscriber) = self.subscribers.get_mut(&id) else { return true };
            let wanted = source.reaches(subscriber.audience) && !(subscriber.interest.skips_own_writes && id == writer);
            if wanted {
                subscriber.tell(notice, &mut self.waiting_bytes);
            }
            wanted
        };
        self.broadcast.matching(key).for_each(|&id| _ = tell(id));
        if !self.reads.is_empty() {
            let hash = self.hasher.hash_one(key);
            self.reads.extract_if((hash, 0)..=(hash, u64::MAX), |&(_, id)| tell(id)).for_each(drop);
        }
    }

    pub fn drop_everything(&mut self, affects: impl Fn(Audience) -> bool) {
        let affected = self.subscribers.values_mut().filter(|subscriber| affects(subscriber.audience));
        affected.for_each(|subscriber| subscriber.tell_everything(&mut self.waiting_bytes));
        self.scripting.values_mut().for_each(|meanwhile| meanwhile.has_missed_some = true);
        if affects(Audience::Plain) && affects(Audience::Cluster) {
            self.reads.clear();
        }
    }

    /// It is called again and again while the doubt lasts, so only those who have read since are told.
    pub fn doubt(&mut self, source: Source) {
        self.scripting.values_mut().for_each(|meanwhile| meanwhile.has_missed_some = true);
        let affected = self.subscribers.values_mut().filter(|it| it.has_read && source.reaches(it.audience));
        affected.for_each(|subscriber| subscriber.tell_everything(&mut self.waiting_bytes));
    }

    pub fn is_covered(&self) -> bool {
        !self.uncovered
    }

    pub fn follows(&self, primary: Incarnation) -> bool {
        self.followed.contains_key(&primary)
    }

    /// The filter to send to a primary, if it has not been sent the latest.
    pub fn next_filter(&mut self, primary: Incarnation) -> Option<Filter> {
        let version = self.filter_version;
        let filtering = self.followed.get_mut(&primary).filter(|it| it.sent < version && self.plain_clients > 0)?;
        (filtering.sent, filtering.confirmed) = (version, filtering.confirmed.min(version));
        let plain = self.subscribers.values().filter(|it| self.plain_readers == 0 && it.audience == Audience::Plain);
        Some(Filter::new(version, &distinct(plain.flat_map(|subscriber| &subscriber.interest.prefixes))))
    }

    pub fn require(&mut self, primaries: BTreeSet<Incarnation>) {
        self.required = primaries;
        self.review_coverage();
    }

    pub fn set_following(&mut self, primary: Incarnation, following: bool) {
        _ = if following {
            self.followed.insert(primary, Filtering::default())
        } else {
            self.followed.remove(&primary)
        };
        self.review_coverage();
    }

    fn review_coverage(&mut self) {
        let uncovered = !self.required.iter().all(|primary| self.followed.contains_key(primary));
        if std::mem::replace(&mut self.uncovered, uncovered) != uncovered {
            // When a gap ends, only those who go by prefixes can have missed something.
            let affected = |it: &&mut Subscriber| {
                it.audience == Audience::Plain && (uncovered || !it.interest.prefixes.is_empty())
            };
            self.subscribers.values_mut().filter(affected).for_each(|it| it.tell_everything(&mut self.waiting_bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(interest: Interest) -> Table {
        let mut table = Table::default();
        table.add(1, Audience::Plain, interest, Arc::default());
        table
    }

    #[test]
    fn a_full_table_tells_its_readers_to_drop_everything() {
        let mut table = table(Interest::default());
        (0..MAX_READS).for_each(|key| table.will_read(1, &key.to_be_bytes()));
        assert_eq!(table.take(1), Notices::default());
        table.will_read(1, b"one more");
        assert_eq!((table.take(1), table.reads.len()), (Notices::EVERYTHING, 1));
    }

    #[test]
    fn a_subscriber_that_does_not_read_its_notices_holds_bounded_memory() {
        let mut table = table(Interest { prefixes: vec![Vec::new()], ..Interest::default() });
        (0..2000).for_each(|_| table.changed(Source::Own, Notice::of_name(&[0; 1000], 0)));
        assert_eq!((table.waiting_bytes, table.take(1)), (0, Notices::EVERYTHING));
    }

    #[test]
    fn a_key_is_told_once_however_many_prefixes_it_has() {
        let mut table = table(Interest { prefixes: vec![b"ab".into(), b"b".into()], ..Interest::default() });
        table.set_interest(1, Interest { prefixes: vec![b"ab".into(), b"a".into()], ..Interest::default() });
        [b"abc", b"bcd", b"acd"].into_iter().for_each(|key| table.changed(Source::Own, Notice::of_name(key, 0)));
        assert_eq!(table.take(1).iter().map(|notice| notice.key).collect::<Vec<_>>(), [b"abc", b"acd"]);
        table.remove(1);
        assert!(table.broadcast.is_empty());
    }

    #[test]
    fn nothing_is_kept_while_a_primary_is_not_heard() {
        let mut table = table(Interest::default());
        table.require([Incarnation(5)].into());
        assert!(table.take(1).everything);
        table.will_read(1, b"key");
        assert_eq!(table.take(1).iter().collect::<Vec<_>>(), [Notice::of_name(b"key", 0)]);
        table.set_following(Incarnation(5), true);
        table.will_read(1, b"key");
        table.changed(Source::Replicated, Notice::of_name(b"key", 0));
        assert_eq!(table.take(1), Notices::default());
        table.set_following(Incarnation(5), false);
        assert!(table.take(1).everything);
    }
}
