//! `SORT` with patterns, as a part of atomic work on a locked store.

use bytes::Bytes;

use super::{Interruption, Reach, Work};
use crate::{
    commands::{Context, KeyedSort, Outcome, Request},
    resp::{Protocol, Reply},
};

pub fn run(
    work: &mut Work,
    cx: &mut Context,
    reach: &mut dyn Reach,
    request: Request<'_>,
) -> Result<Outcome, Interruption> {
    let Context { node, default_deadline, clock_ms, .. } = *cx;
    let (mut sort, mut replies) = (KeyedSort::new(request, cx.reply.protocol), Vec::<Bytes>::new());
    loop {
        let batch = match sort.advance(node.store(), &replies) {
            Ok(batch) => batch,
            Err(reply) => return Ok(Ok(_ = cx.reply.raw(&reply))),
        };
        replies.clear();
        let mut bytes = 0;
        for request in batch.iter() {
            let mut out = Vec::new();
            let reply = Reply::new(&mut out, Protocol::Resp2);
            work.run(&mut Context { node, txn: &mut *cx.txn, reply, default_deadline, clock_ms }, reach, request)?;
            bytes += out.len();
            if bytes > work.limits.memory_bytes {
                return Err(work.describe(ringcache_script::Stop::Memory));
            }
            replies.push(out.into());
        }
    }
}
