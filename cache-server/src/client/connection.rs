//! One client's life: read a window of requests, serve them in order, write the replies.

use std::{
    net::SocketAddr,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::net::TcpStream;

use super::{
    ClientState, Port,
    socket::{Closing, Socket},
    transaction::Transaction,
};
use crate::{
    commands::{Access, Action, Caller, CommandError, Flow, Outcome, Request, Waiting, survey},
    limits::{AUTHENTICATION_DEADLINE_MS, FLUSH_BYTES},
    resp::{Bounds, Protocol, Reply},
    routing::{Pipeline, spread},
    service::Service,
    slowlog,
};

pub async fn serve(service: Arc<Service>, stream: TcpStream, port: Port) {
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let (Ok(remote), Ok(local)) = (stream.peer_addr().map(canonical), stream.local_addr().map(canonical)) else {
        return;
    };
    let socket = Socket::new(stream, &service.clients);
    let Some(entry) = service.clients.admit(port, remote, local, service.clock.clock_ms()) else {
        return socket.close(Closing::TooManyClients).await;
    };
    let mut connection = Connection {
        service: &service,
        socket,
        client: ClientState::new(entry, service.password.is_none()),
        transaction: Transaction::new(&service.clients),
        pipeline: Pipeline::default(),
    };
    let Err(reason) = connection.run().await;
    service.clients.remove(connection.client.entry.id);
    connection.socket.close(reason).await;
}

struct Connection<'s> {
    service: &'s Arc<Service>,
    socket: Socket<'s>,
    client: ClientState,
    transaction: Transaction<'s>,
    pipeline: Pipeline,
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<std::convert::Infallible, Closing> {
        loop {
            if !self.client.authenticated {
                self.socket.bounds = Bounds::UNAUTHENTICATED;
                let login = async {
                    while !self.client.authenticated {
                        self.turn().await?;
                    }
                    Ok::<(), Closing>(())
                };
                let deadline = Duration::from_millis(AUTHENTICATION_DEADLINE_MS);
                Box::pin(tokio::time::timeout(deadline, login)).await.map_err(|_| Closing::LoginTimeout)??;
            }
            self.socket.bounds = Bounds::AUTHENTICATED;
            self.turn().await?;
        }
    }

    /// Serves a window of requests, or waits for one.
    #[inline]
    async fn turn(&mut self) -> Result<(), Closing> {
        self.socket.parse(&self.service.node.store)?;
        let count = self.socket.batch.len();
        if count == 0 {
            // A flush may read ahead, so it is followed by another parse.
            return if self.socket.out.is_empty() { self.socket.read().await } else { self.socket.flush().await };
        }
        self.service.counters.commands.fetch_add(count as u64, Relaxed);
        let mut next = 0;
        while next < count {
            let started = Instant::now();
            let run = if self.client.authenticated && !self.transaction.is_open() {
                (next..count).take_while(|&index| joins_a_run(self.socket.batch.get(index))).count()
            } else {
                0
            };
            if run > 0 {
                self.serve_run(next..next + run).await?;
                self.note_duration(next..next + run, started);
            } else {
                let queued = self.transaction.is_open();
                Box::pin(self.serve_one(next)).await?;
                self.flush_if_full().await?;
                // Others are left out: a login's words are a password, and waits are slow on purpose.
                match self.socket.batch.get(next).command.action {
                    Action::Whole(_) if !queued && self.client.authenticated => {
                        self.note_duration(next..next + 1, started)
                    }
                    Action::Flow(Flow::Exec) if queued => self.note_duration(next..next + 1, started),
                    _ => {}
                }
            }
            next += run.max(1);
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    #[inline]
    async fn flush_if_full(&mut self) -> Result<(), Closing> {
        if self.socket.out.len() > FLUSH_BYTES { self.socket.flush().await } else { Ok(()) }
    }

    #[inline]
    async fn serve_run(&mut self, requests: Range<usize>) -> Result<(), Closing> {
        self.pipeline.begin(requests);
        while !self.pipeline.is_finished() {
            self.step().await;
            self.flush_if_full().await?;
        }
        Ok(())
    }

    #[inline]
    fn step(&mut self) -> impl Future<Output = ()> {
        let (Socket { batch, out, .. }, who) = (&mut self.socket, self.client.requester());
        self.pipeline.step(self.service, batch, who, &mut self.client.written, out)
    }

    #[inline]
    fn note_duration(&self, requests: Range<usize>, started: Instant) {
        let (took, batch, entry) = (started.elapsed(), &self.socket.batch, &self.client.entry);
        let (micros, first) = (took.as_micros() as u64, requests.start);
        self.service.latencies.record(entry.id, requests.map(|index| batch.get(index).command), took);
        if micros >= slowlog::THRESHOLD_MICROS {
            self.service.slowlog.lock().record(batch.get(first), entry, micros, self.service.clock.now().unix_ms);
        }
    }

    /// Serves a request that is not part of a run of data commands.
    async fn serve_one(&mut self, index: usize) -> Result<(), Closing> {
        let Self { service, client, transaction, .. } = self;
        let request = self.socket.batch.get(index);
        let (who, start) = (client.requester(), self.socket.out.len());
        let mut caller = Caller { service, client, reply: Reply::new(&mut self.socket.out, who.protocol) };
        let outcome = match request.command.action {
            // A web page can make a browser send HTTP here. Hanging up keeps its body from running as commands.
            Action::Refuse(_) if matches!(request.keyword(0).as_bytes(), b"POST" | b"HOST:") => {
                return Err(Closing::Quietly);
            }
            Action::Refuse(refusal) => Err(transaction.spoil(refusal(request))),
            Action::Flow(Flow::Quit) => {
                caller.reply.ok();
                return Err(Closing::Quietly);
            }
            Action::Flow(Flow::Reset) => {
                transaction.clear();
                *caller.client = ClientState::new(caller.client.entry.clone(), service.password.is_none());
                caller.client.set_protocol(Protocol::Resp2);
                caller.client.entry.labels.lock().name.clear();
                caller.reply.status("RESET");
                Ok(())
            }
            _ if !caller.client.authenticated && !matches!(request.command.name, "auth" | "hello") => {
                Err(CommandError::fixed("NOAUTH Authentication required."))
            }
            Action::Flow(Flow::Multi) => transaction.begin(&mut caller.reply),
            Action::Flow(Flow::Discard) => transaction.discard(&mut caller.reply),
            Action::Flow(Flow::Exec) => transaction.execute(service, &mut caller, who).await,
            Action::Flow(Flow::Watch) => transaction.watch(service, request, who, &mut caller.reply).await,
            _ if transaction.is_open() => transaction.queue(service, request, who, &mut caller.reply),
            Action::Flow(Flow::Unwatch) => {
                transaction.clear();
                caller.reply.ok();
                Ok(())
            }
            Action::Flow(Flow::Wait) => match wait_arguments(request) {
                Ok((replicas, timeout_ms)) => return self.wait(replicas, timeout_ms).await,
                Err(error) => Err(error),
            },
            Action::Connection(handler) => handler(&mut caller, request),
            Action::Survey(what) => survey::run(what, &mut caller, request).await,
            Action::Data(_) if let Some(waiting) = Waiting::of(request) => {
                return self.wait_for_fill(index, waiting).await;
            }
            Action::Data(_) | Action::Whole(_) => {
                spread(service, request, who, &mut caller.client.written, &mut caller.reply).await;
                Outcome::Ok(())
            }
        };
        if let Err(error) = outcome {
            self.socket.out.truncate(start);
            Reply::new(&mut self.socket.out, who.protocol).error(&error.0);
        }
        Ok(())
    }

    async fn wait(&mut self, replicas: i64, timeout_ms: Option<u64>) -> Result<(), Closing> {
        let (service, written) = (self.service, self.client.written.clone());
        let count = self.while_connected(written.replicated(service, replicas, timeout_ms)).await?;
        Reply::new(&mut self.socket.out, self.client.protocol).integer(count);
        Ok(())
    }

    async fn wait_for_fill(&mut self, index: usize, waiting: Waiting) -> Result<(), Closing> {
        loop {
            let start = self.socket.out.len();
            self.pipeline.begin(index..index + 1);
            while !self.pipeline.is_finished() {
                self.step().await;
            }
            let Some(at) = waiting.next_attempt(&self.socket.out[start..]) else { return Ok(()) };
            self.socket.out.truncate(start);
            self.while_connected(tokio::time::sleep_until(at)).await?;
        }
    }

    /// For what may take long: earlier replies go out first, and it ends if the client leaves.
    async fn while_connected<T>(&mut self, wait: impl Future<Output = T>) -> Result<T, Closing> {
        let mut wait = std::pin::pin!(wait);
        loop {
            self.socket.flush().await?;
            tokio::select! {
                outcome = &mut wait => return Ok(outcome),
                read = self.socket.read_ahead() => read?,
            }
        }
    }
}

#[inline]
fn joins_a_run(request: Request<'_>) -> bool {
    let waits = || request.command.access == Access::Claim && Waiting::of(request).is_some();
    matches!(request.command.action, Action::Data(_)) && !waits()
}

fn wait_arguments(request: Request<'_>) -> Result<(i64, Option<u64>), CommandError> {
    let replicas = request.integer(1)?;
    let timeout_ms = u64::try_from(request.integer(2)?).map_err(|_| CommandError::fixed("ERR timeout is negative"))?;
    Ok((replicas, Some(timeout_ms).filter(|&ms| ms > 0)))
}
