//! The replies that wait to be sent to one client.

use std::{collections::VecDeque, io::IoSlice};

use bytes::{Buf, Bytes};

use crate::budget::{Account, Budget, Claim, Room, SHARED_BYTES};

/// A buffer up to this size may be kept for the next replies.
const KEPT_BYTES: usize = 128 << 10;

/// A reply whose one string is sent from where it is in the store.
pub(super) struct Lent {
    pub framing: Vec<u8>,
    /// From [`Budget::share_value`].
    pub value: Bytes,
    pub value_at: usize,
}

/// Replies in their order, inside the node's budget. Small ones are gathered in a buffer. Large ones are never copied
/// into it, and are shared with other clients that get the same.
pub struct Output {
    /// The latest replies. Append to it, and call [`Output::settle`] before waiting for anything.
    pub buffer: Vec<u8>,
    pub(super) room: Room,
    /// What comes before the buffer. Each part holds its own claim.
    parts: VecDeque<Bytes>,
    /// How much of the buffer has been sent.
    sent_bytes: usize,
    /// How much has been sent since the connection began.
    pub total_bytes: u64,
    account: Account,
}

impl Output {
    pub fn new(budget: &Budget, account: Account) -> Self {
        let room = Room::growing(account.claim(), budget.client_limit_bytes() + KEPT_BYTES + SHARED_BYTES);
        Self { buffer: Vec::new(), room, parts: VecDeque::new(), sent_bytes: 0, total_bytes: 0, account }
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    /// Without the replies that are shared.
    #[inline]
    pub fn claimed_bytes(&self) -> usize {
        self.room.limit_bytes()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.sent_bytes + self.parts.iter().map(Bytes::len).sum::<usize>()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.parts.is_empty()
    }

    /// Waits until the buffer may take this much more.
    pub async fn reserve(&mut self, bytes: usize) {
        let (mut more, held_bytes) = (self.account.claim(), self.claimed_bytes());
        more.grow((self.buffer.len() + bytes).saturating_sub(held_bytes)).await;
        self.room.with_claim(|claim| claim.absorb(more));
    }

    /// Adds a whole reply. A large one must come from [`Budget::share`].
    pub fn push(&mut self, budget: &Budget, reply: Bytes) {
        if reply.len() < SHARED_BYTES {
            return self.buffer.extend_from_slice(&reply);
        }
        self.seal(budget);
        self.parts.push_back(reply);
    }

    pub(super) fn push_lent(&mut self, budget: &Budget, Lent { framing, value, value_at }: Lent) {
        self.buffer.extend_from_slice(&framing[..value_at]);
        self.push(budget, value);
        self.buffer.extend_from_slice(&framing[value_at..]);
    }

    /// Removes the end of the buffer, from `start` on, and its share of the claim. It does not copy a large one.
    pub(super) fn split_off(&mut self, start: usize) -> (Bytes, Claim) {
        let bytes = self.buffer.len() - start;
        let claim = self.room.with_claim(|claim| claim.split_off(bytes));
        if bytes < SHARED_BYTES {
            return (self.buffer.split_off(start).into(), claim);
        }
        let whole = Bytes::from(std::mem::take(&mut self.buffer));
        self.buffer.extend_from_slice(&whole[..start]);
        (whole.slice(start..), claim)
    }

    /// Counts what was appended without asking for room. If the last reply, which begins at `last_start`, is large, it
    /// leaves the buffer to be shared.
    #[inline]
    pub fn settle(&mut self, budget: &Budget, last_start: usize) {
        if self.buffer.len().saturating_sub(last_start) >= SHARED_BYTES {
            let (reply, mut claim) = self.split_off(last_start);
            self.push(budget, budget.share(reply, &mut claim));
        }
        let len = self.buffer.len();
        self.room.with_claim(|claim| claim.set(claim.bytes().max(len)));
    }

    fn seal(&mut self, budget: &Budget) {
        let unsent = Bytes::from(std::mem::take(&mut self.buffer)).slice(std::mem::take(&mut self.sent_bytes)..);
        if !unsent.is_empty() {
            self.parts.push_back(self.room.with_claim(|claim| budget.share(unsent, claim)));
        }
    }

    /// The next bytes to send. It is empty when all has been sent.
    #[inline]
    pub fn front(&self) -> &[u8] {
        self.parts.front().map_or(&self.buffer[self.sent_bytes..], |part| part)
    }

    /// The next bytes to send, if they are in several places. Those at the end may be empty.
    #[inline]
    pub fn scattered(&self) -> Option<[IoSlice<'_>; 4]> {
        let mut all = self.parts.iter().map(|part| &part[..]).chain([&self.buffer[self.sent_bytes..]]);
        (!self.parts.is_empty()).then(|| std::array::from_fn(|_| IoSlice::new(all.next().unwrap_or_default())))
    }

    /// Call it with how much was sent.
    #[inline]
    pub fn advance(&mut self, mut bytes: usize) {
        self.total_bytes += bytes as u64;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= bytes) {
            bytes -= part.len();
        }
        match self.parts.front_mut() {
            Some(part) => part.advance(bytes),
            None if self.sent_bytes + bytes < self.buffer.len() => self.sent_bytes += bytes,
            None => {
                self.sent_bytes = 0;
                self.buffer.clear();
            }
        }
    }

    /// Drops all that has not been sent.
    pub fn clear(&mut self) {
        self.parts.clear();
        self.buffer.clear();
        self.sent_bytes = 0;
        self.release(false);
    }

    /// Gives back the memory of an output that has been sent. With `keep`, a small buffer stays for the next replies.
    #[inline]
    pub fn release(&mut self, keep: bool) {
        let kept_bytes = if keep { KEPT_BYTES } else { 0 };
        if self.is_empty() && self.claimed_bytes().max(self.buffer.capacity()) > kept_bytes {
            self.buffer = Vec::new();
            self.room.with_claim(|claim| claim.set(0));
        }
    }
}
