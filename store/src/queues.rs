//! A stripe's part of each queue, from the newest entry to the oldest, linked through the entries' headers.

use crate::{
    Deadline, Entry, Place,
    entry::STAMP_MASK,
    handle::Handle,
    heap::Heap,
    policy::{History, PolicyState, Queue, Reuse, Rules, totals::Totals},
};

/// By how many entries a stripe's part of a queue may differ from what it has reported, if it may at all.
const MAX_UNREPORTED_ENTRIES: u64 = 16;
/// In a large cache, a stripe tells of its oldest entry when the one that it told of was older by this share.
const UNREPORTED_AGE_DIVISOR: u64 = 128;
/// The `uses` of an entry that has been used where it was. Its stamp is of that use, and no longer says where it stands.
const MARKED: u8 = 1;

/// A use of an entry, and who judges it.
#[derive(Clone, Copy)]
pub(crate) struct Use<'a> {
    pub rules: &'a dyn Rules,
    pub totals: &'a Totals,
    pub tick: u64,
    /// An entry that went to the head of its queue within this many ticks is not moved there again.
    pub fresh_ticks: u64,
}

#[derive(Default)]
struct List {
    newest: Option<Handle>,
    oldest: Option<Handle>,
    /// The change in length that the totals have not been told of.
    growth: i64,
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct Queues {
    /// The tick of the latest use. Entries keep only the low bits of theirs.
    latest_tick: u64,
    /// A bit for each list whose length has changed since the totals were told, and one for each with another oldest.
    resized: u32,
    aged: u32,
    lists: [List; Queue::COUNT],
    /// A bit for each list whose change in length was too small to report.
    unreported: u32,
    /// The entries in the queues that policies use.
    unpinned: u64,
    /// The bytes and the number of the entries with no deadline, as the totals know them.
    reported_lasting: (u64, u64),
    pub history: History,
}

impl Queues {
    /// Where a key that is not in the store goes. `ghost` is the queue in which it was remembered.
    #[inline]
    pub fn admit(
        &mut self,
        rules: &dyn Rules,
        totals: &Totals,
        place: Place,
        deadline: Deadline,
        ghost: Option<Queue>,
    ) -> PolicyState {
        if totals.pins(deadline) {
            return Queue::PINNED.into();
        }
        if rules.keeps_history() {
            self.fit_history(totals);
            if let Some(departure) = self.history.take(place) {
                return rules.readmit(totals, departure);
            }
        }
        rules.admit(totals, ghost).into()
    }

    #[inline]
    pub fn fit_history(&mut self, totals: &Totals) {
        self.history.fit(totals, self.unpinned);
    }

    /// Counts a use. Every change of a key's deadline is one, so this is also where a key is pinned and let go.
    #[inline(always)]
    pub fn touch(&mut self, heap: &mut Heap, handle: Handle, Use { rules, totals, tick, fresh_ticks }: Use<'_>) {
        let entry = heap.get(handle);
        let (policy_state, last_tick) = (entry.policy_state(), self.tick_of(entry));
        let idle_ticks = tick.saturating_sub(last_tick);
        let reuse = match (totals.pins(entry.deadline()), policy_state.queue == Queue::PINNED) {
            (false, false) => rules.reuse(totals, policy_state, idle_ticks),
            (true, _) => Reuse::Move(Queue::PINNED),
            (false, true) => Reuse::Move(Queue::FIRST),
        };
        match reuse {
            // A hot entry is not written to, so other cores keep their copy of it.
            Reuse::Move(queue) if idle_ticks < fresh_ticks && queue == policy_state.queue => {}
            // In a large cache any other is only marked, and moves when it comes up for eviction.
            Reuse::Move(queue) if fresh_ticks > 0 && queue == policy_state.queue && queue != Queue::PINNED => {
                self.latest_tick = self.latest_tick.max(tick);
                heap.get_mut(handle).set_position(PolicyState { queue, uses: MARKED }, tick);
            }
            Reuse::Move(queue) => self.requeue(heap, handle, queue.into(), tick),
            Reuse::Stay(uses) if uses == policy_state.uses => {}
            Reuse::Stay(uses) => heap.get_mut(handle).set_position(PolicyState { uses, ..policy_state }, last_tick),
        }
    }

    #[inline]
    pub fn push(&mut self, heap: &mut Heap, handle: Handle, policy_state: PolicyState, tick: u64) {
        self.grow(policy_state.queue, 1);
        self.link(heap, handle, policy_state, tick);
    }

    #[inline]
    pub fn remove(&mut self, heap: &mut Heap, handle: Handle) {
        let queue = self.unlink(heap, handle);
        self.grow(queue, -1);
    }

    /// Moves an entry to the head of the queue that `policy_state` names.
    #[inline]
    pub fn requeue(&mut self, heap: &mut Heap, handle: Handle, policy_state: PolicyState, tick: u64) {
        let queue = self.unlink(heap, handle);
        if queue != policy_state.queue {
            self.grow(queue, -1);
            self.grow(policy_state.queue, 1);
        }
        self.link(heap, handle, policy_state, tick);
    }

    #[inline]
    fn grow(&mut self, queue: Queue, by: i64) {
        self.lists[queue.index()].growth += by;
        self.resized |= 1 << queue.0;
        self.unpinned = self.unpinned.wrapping_add_signed(if queue.0 < Queue::PINNED.0 { by } else { 0 });
    }

    #[inline(always)]
    fn link(&mut self, heap: &mut Heap, handle: Handle, policy_state: PolicyState, tick: u64) {
        self.latest_tick = self.latest_tick.max(tick);
        let list = &mut self.lists[policy_state.queue.index()];
        let mut entry = heap.get_mut(handle);
        entry.set_position(policy_state, self.latest_tick);
        entry.set_newer(None);
        entry.set_older(list.newest);
        match list.newest.replace(handle) {
            Some(newest) => heap.get_mut(newest).set_newer(Some(handle)),
            None => {
                list.oldest = Some(handle);
                self.aged |= 1 << policy_state.queue.0;
            }
        }
    }

    #[inline(always)]
    fn unlink(&mut self, heap: &mut Heap, handle: Handle) -> Queue {
        let entry = heap.get(handle);
        let (newer, older, queue) = (entry.newer(), entry.older(), entry.policy_state().queue);
        let list = &mut self.lists[queue.index()];
        match newer {
            Some(newer) => heap.get_mut(newer).set_older(older),
            None => list.newest = older,
        }
        match older {
            Some(older) => heap.get_mut(older).set_newer(newer),
            None => {
                list.oldest = newer;
                self.aged |= 1 << queue.0;
            }
        }
        queue
    }

    /// Makes an entry's neighbours point to where the heap has moved it.
    pub fn follow(&mut self, heap: &mut Heap, moved: Handle) {
        let entry = heap.get(moved);
        let (newer, older, list) = (entry.newer(), entry.older(), &mut self.lists[entry.policy_state().queue.index()]);
        match newer {
            Some(newer) => heap.get_mut(newer).set_older(Some(moved)),
            None => list.newest = Some(moved),
        }
        match older {
            Some(older) => heap.get_mut(older).set_newer(Some(moved)),
            None => list.oldest = Some(moved),
        }
    }

    #[inline]
    pub fn oldest(&self, queue: Queue) -> Option<Handle> {
        self.lists[queue.index()].oldest
    }

    /// The tick at which an entry last went to the head of a queue.
    #[inline]
    pub fn tick_of(&self, entry: Entry<'_>) -> u64 {
        self.latest_tick - (self.latest_tick.wrapping_sub(entry.stamp()) & STAMP_MASK)
    }

    /// Has the stripe report as it is unlocked, although no queue may have changed.
    #[inline]
    pub fn add_news(&mut self) {
        self.resized |= 1 << Queue::PINNED.0;
    }

    #[inline]
    pub fn have_news(&self) -> bool {
        self.resized | self.aged != 0
    }

    /// Tells the totals of the stripe's entries with no deadline, if those may not be evicted.
    #[inline]
    pub fn report_lasting(&mut self, totals: &Totals, bytes: u64, entries: u64) {
        let now = if totals.evicts_only_expiring() { (bytes, entries) } else { (0, 0) };
        let before = std::mem::replace(&mut self.reported_lasting, now);
        totals.add_lasting(now.0.wrapping_sub(before.0) as i64, now.1.wrapping_sub(before.1) as i64);
    }

    /// Tells the totals which entries are the oldest now. Returns whether the lengths have to be reported too.
    #[inline]
    pub fn report_oldest(&mut self, heap: &Heap, totals: &Totals, stripe: usize) -> bool {
        let resized = std::mem::take(&mut self.resized);
        self.unreported |= resized;
        let mut is_due =
            Queue::each_of(resized).any(|it| self.lists[it.index()].growth.unsigned_abs() >= MAX_UNREPORTED_ENTRIES);
        for queue in Queue::each_of(std::mem::take(&mut self.aged)) {
            let oldest = self.oldest(queue).map(|oldest| heap.get(oldest));
            // Removing the oldest entry will write to its neighbour, and then read the neighbour's tick and key.
            oldest.and_then(Entry::newer).inspect(|&next| heap.prefetch(next, [0, 47]));
            match (oldest, totals.tail_of(stripe, queue)) {
                (Some(oldest), Some(known)) if self.is_as_good_as(known.tick, oldest, totals) => continue,
                (Some(_), Some(_)) => {}
                _ => is_due = true,
            }
            totals.set_oldest(queue, stripe, oldest.map(|oldest| self.tick_of(oldest)));
        }
        is_due
    }

    /// Whether a tick that the totals have can go on standing for a queue whose oldest entry is now this one.
    #[inline]
    fn is_as_good_as(&self, known_tick: u64, oldest: Entry<'_>, totals: &Totals) -> bool {
        let tick = self.tick_of(oldest);
        totals.is_large() && tick.saturating_sub(known_tick) < (self.latest_tick - tick) / UNREPORTED_AGE_DIVISOR
            || oldest.policy_state().is_marked(totals.policy().rules())
    }

    pub fn report_lengths(&mut self, totals: &Totals) {
        for queue in Queue::each_of(std::mem::take(&mut self.unreported)) {
            totals.grow(queue, std::mem::take(&mut self.lists[queue.index()].growth));
        }
    }
}

impl PolicyState {
    /// Whether the entry has been used since it went to the head of its queue, and has yet to go there again.
    #[inline]
    pub fn is_marked(self, rules: &dyn Rules) -> bool {
        self.uses > 0 && rules.moves_on_use()
    }
}
