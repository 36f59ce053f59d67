//! One client's life: read a window of requests, serve them in order, write the replies.

use std::{
    net::SocketAddr,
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
    commands::{Action, Caller, CommandError, Flow, Outcome, Request},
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
            let is_data = |index: &usize| matches!(self.socket.batch.get(*index).command.action, Action::Data(_));
            let run = if self.client.authenticated && !self.transaction.is_open() {
                (next..count).take_while(is_data).count()
            } else {
                0
            };
            self.pipeline.begin(next..next + run);
            while !self.pipeline.is_finished() {
                let (Socket { batch, out, .. }, who) = (&mut self.socket, self.client.requester());
                self.pipeline.step(self.service, batch, who, &mut self.client.written, out).await;
                self.flush_if_full().await?;
            }
            if run == 0 {
                Box::pin(self.serve_one(next)).await?;
                self.flush_if_full().await?;
            }
            self.note_if_slow(next, started);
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
    fn note_if_slow(&self, index: usize, started: Instant) {
        let (micros, request) = (started.elapsed().as_micros() as u64, self.socket.batch.get(index));
        // Others are left out: a login's words are a password, and WAIT is slow on purpose.
        let about_data =
            matches!(request.command.action, Action::Data(_) | Action::Whole(_) | Action::Flow(Flow::Exec));
        if micros >= slowlog::THRESHOLD_MICROS && about_data {
            self.service.slowlog.lock().record(request, &self.client.entry, micros, self.service.clock.now().unix_ms);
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

    /// `WAIT` may never end, so it watches for the client to leave.
    async fn wait(&mut self, replicas: i64, timeout_ms: Option<u64>) -> Result<(), Closing> {
        self.socket.flush().await?;
        let mut replicated = std::pin::pin!(self.client.written.replicated(self.service, replicas, timeout_ms));
        let count = loop {
            tokio::select! {
                count = &mut replicated => break count,
                read = self.socket.read_ahead() => read?,
            }
        };
        Reply::new(&mut self.socket.out, self.client.protocol).integer(count);
        Ok(())
    }
}

fn wait_arguments(request: Request<'_>) -> Result<(i64, Option<u64>), CommandError> {
    let replicas = request.integer(1)?;
    let timeout_ms = u64::try_from(request.integer(2)?).map_err(|_| CommandError::fixed("ERR timeout is negative"))?;
    Ok((replicas, Some(timeout_ms).filter(|&ms| ms > 0)))
}
