//! Puts the replies to a call's writes in the log, each in the same entry as its effects.

use ringcache_topology::sizing;

use super::Job;
use crate::{
    commands::Request,
    log::notes::{self, CallId, Note},
    routing::Style,
    state::{Journal, Node},
};

const TOO_LARGE: &[u8] =
    b"-UNCERTAIN The command was applied, but its reply was too large to keep through a failover\r\n";

/// The replies of one attempt at a call.
pub struct Recorder {
    call: CallId,
    /// The place in the call of the request that is running, and of the first that this attempt runs.
    index: usize,
    first_index: usize,
    /// See [`is_overtaken`]. It is empty if the requests are all writes, or are one transaction.
    overtaken: Vec<bool>,
    /// Replies of requests that changed nothing. They matter only once a later one has changed something.
    unlogged: Vec<u8>,
    is_logged: bool,
    left_bytes: usize,
}

impl Recorder {
    pub(in crate::routing) fn of(node: &Node, job: Job<'_>) -> Option<Self> {
        let call = job.mode.attempt?.call;
        let has_reads = job.mode.style == Style::Each && !job.requests.iter().all(|request| request.command.writes());
        Some(Self {
            call,
            index: job.first_index,
            first_index: job.first_index,
            overtaken: if has_reads { is_overtaken(job.requests) } else { Vec::new() },
            unlogged: Vec::with_capacity(64),
            is_logged: false,
            left_bytes: sizing::recorded_reply_bytes(node.store.limits().max_bytes) as usize / 2,
        })
    }

    /// Call it as a transaction ends, with the replies to its requests. It does nothing unless they changed something.
    #[inline]
    pub fn log<'r>(&mut self, journal: &mut Journal<'_>, replies: impl IntoIterator<Item = &'r [u8]>) {
        if journal.pending_bytes() + journal.message_bytes() == 0 {
            return;
        }
        (self.index..).zip(replies).for_each(|(index, reply)| self.keep(index, reply));
        journal.note(Note::Replies(self.call, &self.unlogged));
        self.unlogged.clear();
        self.is_logged = true;
    }

    /// Call it after each request that runs by itself.
    #[inline]
    pub fn pass(&mut self, reply: &[u8]) {
        if !std::mem::take(&mut self.is_logged) && self.overtaken.get(self.index - self.first_index) != Some(&false) {
            self.keep(self.index, reply);
        }
        self.index += 1;
    }

    #[inline]
    fn keep(&mut self, index: usize, reply: &[u8]) {
        let fits = reply.len() <= self.left_bytes.max(TOO_LARGE.len());
        notes::put_reply(&mut self.unlogged, index, if fits { reply } else { TOO_LARGE });
        self.left_bytes = self.left_bytes.saturating_sub(if fits { reply.len() } else { 0 });
    }
}

/// For each request, whether it is a write or may read what a later one writes. Any other can simply run again.
pub fn is_overtaken(requests: &[Request<'_>]) -> Vec<bool> {
    // A bit for each group of slots that a later request writes to.
    let (mut written, mut overtaken) = ([0u64; 32], vec![true; requests.len()]);
    for (request, overtaken) in requests.iter().zip(&mut overtaken).rev() {
        let mut bits = request.slots().map(|slot| (slot.index() / 64 % 32, 1 << (slot.index() % 64)));
        match (request.command.writes(), request.command.is_script()) {
            (true, true) => written = [u64::MAX; 32],
            (true, false) => bits.for_each(|(word, bit)| written[word] |= bit),
            (false, true) => *overtaken = written != [0; 32],
            (false, false) => *overtaken = bits.any(|(word, bit)| written[word] & bit != 0),
        }
    }
    overtaken
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Limits, Store};
    use ringcache_topology::Slot;

    use super::*;
    use crate::commands::{Batch, Origin};

    #[test]
    fn a_read_cannot_run_again_behind_a_later_write_of_its_key() {
        let store = Store::new(Limits { max_bytes: 1, max_entries: None }, |key| Slot::of(key).number());
        let mut batch = Batch::default();
        for line in ["GET a", "GET b", "INCR a", "SET c 1", "GET a"] {
            batch.push(line.split(' ').map(str::as_bytes), &store, Origin::Client);
        }
        assert_eq!(is_overtaken(&batch.iter().collect::<Vec<_>>()), [true, false, true, true, false]);
    }
}
