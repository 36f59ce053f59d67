//! What a client's connection does with its requests, without the socket.

use ringcache_node::{
    clients::Port,
    commands::{Batch, Origin, internal},
    memcached::Framer,
    resp::{Protocol, Reply, Value},
    routing::{
        AtomicWork, Failure, Output, Pipeline, RequestDeadline, Requester, Router, Waiter, Watched, Written, is_nothing,
    },
    users::UserId,
};

use crate::{
    fault_profile::USER,
    values::{Words, words},
};

/// A request, and the database that it is for.
pub type Request = (u8, Words);

fn batch_of(router: &Router, requests: &[Request], origin: Origin) -> Batch {
    let mut batch = Batch::default();
    for (database, words) in requests {
        batch.database = *database;
        batch.push(words.iter().map(Vec::as_slice), &router.node.store, origin);
    }
    batch
}

/// Gives the replies to a pipeline, one after another.
pub async fn pipeline(router: &Router, requests: &[Request]) -> Vec<u8> {
    serve(router, &batch_of(router, requests, Origin::Client)).await
}

/// Gives the reply to a blocking command that has no timeout.
pub async fn block(router: &Router, client: u64, request: Request) -> Vec<u8> {
    let (batch, now) = (batch_of(router, &[request], Origin::Client), router.host.now());
    let mut reply = serve(router, &batch).await;
    let mut waiter = Waiter::new(router, batch.get(0), Port::Plain, client, (now.unix_ms * 1000, now.clock_ms));
    while is_nothing(&reply) {
        reply = match waiter.turn().await {
            Ok(_) => serve(router, &waiter.batch).await,
            Err(error) => format!("-{}\r\n", error.0).into(),
        };
    }
    waiter.leave().await;
    reply
}

async fn serve(router: &Router, batch: &Batch) -> Vec<u8> {
    Connection::default().serve(router, batch, Requester::INTERNAL).await
}

/// A client that stays for several requests.
#[derive(Default)]
pub struct Connection {
    pipeline: Pipeline,
    written: Written,
}

impl Connection {
    /// Gives the replies to a pipeline of the sessions' user, whose reads need not come from the primary.
    pub async fn nearby(&mut self, router: &Router, requests: &[Request]) -> Vec<u8> {
        let who = Requester { reads_nearby: true, user: UserId::of(USER), ..Requester::INTERNAL };
        self.serve(router, &batch_of(router, requests, Origin::Client), who).await
    }

    /// Gives the replies to requests for items.
    pub async fn memcached(&mut self, router: &Router, requests: &str) -> String {
        let mut batch = Batch::over(requests.into());
        assert_eq!(batch.frame_items(&mut Framer::new(true, 1 << 20), &router.node.store), None);
        let who = Requester { port: Port::Memcached, reads_nearby: true, ..Requester::INTERNAL };
        String::from_utf8_lossy(&self.serve(router, &batch, who).await).into()
    }

    async fn serve(&mut self, router: &Router, batch: &Batch, who: Requester) -> Vec<u8> {
        let (budget, mut replies) = (&router.node.budget, Vec::new());
        let mut out = Output::new(budget, budget.client_account());
        self.pipeline.release();
        self.pipeline.begin(0..batch.len(), RequestDeadline::default());
        while !self.pipeline.is_finished() {
            self.pipeline.step(router, batch, who, &mut self.written, &mut out).await;
            while !out.is_empty() {
                replies.extend_from_slice(out.front());
                out.advance(out.front().len());
            }
        }
        replies
    }
}

/// `WATCH` of a key of database 0. It fails with the error that the client would get.
pub async fn watch<'k>(router: &Router, key: &'k [u8]) -> Result<Watched<'k>, Vec<u8>> {
    let reply = serve(router, &batch_of(router, &[(0, words([internal::WATCH.as_bytes(), key]))], Origin::Node)).await;
    let token = Value::of(&reply).and_then(|value| value.integer());
    token.map(|token| Watched { database: 0, key, token }).ok_or(reply)
}

/// `MULTI`, the requests and `EXEC`. Gives the replies one after another, or else the one reply of a transaction that
/// did not run.
pub async fn transaction(router: &Router, watched: &[Watched<'_>], requests: &[Request]) -> Vec<u8> {
    let (batch, account) = (batch_of(router, requests, Origin::Client), &router.node.budget.client_account());
    let (requests, mut out) = (&batch.iter().collect::<Vec<_>>(), Vec::new());
    let work = AtomicWork { requests, watched, who: Requester::INTERNAL, account };
    let outcome = work.run(router, &mut Written::default(), &mut RequestDeadline::default()).await;
    let mut reply = Reply::new(&mut out, Protocol::Resp2);
    match outcome {
        Ok(results) => (0..requests.len()).for_each(|index| results.write(index, &mut reply)),
        Err(Failure::WatchBroken) => _ = reply.null_array(),
        Err(Failure::NoScript) => _ = reply.error("NOSCRIPT"),
        Err(Failure::Error(error)) => _ = reply.error(&error.0),
    }
    out
}
