//! Runs a transaction on this node's own keys.

use ringcache_topology::Slot;

use super::{Executor, Obstacle, ROOM_SLACK_BYTES, returned_bytes, split};
use crate::{
    budget::Room,
    commands::{Access, KeyUse, Request, capacity, replies},
    limits::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES},
    resp::Reply,
    state::Blocked,
};

impl Executor<'_> {
    /// Runs the requests with all their keys locked. Pushes where each reply ends in `out`.
    pub(super) fn run_atomically(
        &mut self,
        requests: &[Request<'_>],
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), Obstacle> {
        self.avoid_stalls(requests)?;
        if requests.iter().any(|request| request.command.is_script()) {
            return self.run_undoably(requests, out).map(|all| *ends = all);
        }
        let runs_once = requests.iter().any(|request| request.command.access != Access::Read);
        self.admit(requests.iter().any(|request| request.command.writes()))?;
        let mut txn = self.session.lock(requests.iter().copied().flat_map(Request::slots).map(Slot::number));
        if let Err(Blocked(blocker)) = requests.iter().try_for_each(|&request| self.settings.check_free(request)) {
            self.blocker = blocker;
            return Err(Obstacle::Held);
        }
        let max_reply_bytes = MAX_REPLY_BYTES.min(self.settings.node.budget.client_limit_bytes());
        // A room of the largest size is no limit, so that a transaction which reads too much still gets its errors.
        let mut room = self.room.as_deref_mut().filter(|room| room.limit_bytes() < max_reply_bytes);
        let can_undo = runs_once && room.is_some() && replies::begin_undo_if_large(&mut txn, requests);
        if let Some(room) = room.take_if(|_| runs_once && !can_undo)
            && !room.admits(0, requests.iter().map(|&request| returned_bytes(&mut txn, request)).sum())
        {
            self.needed_bytes = room.take_missing().min(max_reply_bytes);
            return Err(Obstacle::NoRoom);
        }
        let may_be_refused = capacity::may_refuse_part(&self.settings.node.store, requests);
        if may_be_refused {
            txn.begin_undo();
        }
        for &request in requests {
            let start = out.len();
            let full = out.len() > max_reply_bytes || txn.journal().pending_bytes() > MAX_REQUEST_BYTES;
            let mut reply = Reply::new(out, self.settings.protocol).within(room.as_deref_mut());
            if full {
                reply.error("ERR not run: the transaction has read or written 96 MiB");
            } else {
                self.settings.run(&mut txn, request, reply);
            }
            // Checks come first, so nothing has been written yet.
            if request.command.key_use == KeyUse::CheckWatch && !out.ends_with(b":1\r\n") {
                ends.clear();
                return Err(Obstacle::WatchBroken);
            }
            if may_be_refused && capacity::is_refusal(&out[start..]) {
                txn.rollback();
                txn.forget_traffic();
                *out = out[start..].repeat(requests.len());
                *ends = (1..=requests.len()).map(|count| out.len() / requests.len() * count).collect();
                return Ok(());
            }
            ends.push(out.len());
        }
        if let Some(missing_bytes @ 1..) = room.map(Room::take_missing) {
            txn.rollback();
            txn.forget_traffic();
            self.needed_bytes = (out.len() + missing_bytes + ROOM_SLACK_BYTES).min(max_reply_bytes);
            *out = Vec::new();
            ends.clear();
            return Err(Obstacle::NoRoom);
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.log(txn.journal_mut(), split(out, 0, ends));
        }
        drop(txn);
        self.make_room();
        Ok(())
    }
}
