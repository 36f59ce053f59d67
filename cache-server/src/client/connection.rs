//! One client's life: read a window of requests, serve them in order, write the replies.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use ringcache_node::{
    clients::{Delays, Doing, Replies},
    transaction::Transaction,
};
use ringcache_topology::FeatureLevel;
use tokio::net::TcpStream;

use super::{
    ClientState, Frontend, Port, cluster_wide,
    grammar::Resp,
    rights::permitted,
    socket::{Closing, Socket},
    waits::wait_arguments,
};
use crate::{
    clock::Clock,
    commands::{
        Access, Action, Batch, Caller, Command, CommandError, Flow, Logins, Outcome, Request, Subject, Waiting,
    },
    limits::AUTHENTICATION_DEADLINE_MS,
    resp::{Bounds, Protocol, Reply},
    routing::{Pipeline, RequestDeadline, Requester, spread, unblock_elsewhere},
};

pub async fn serve(frontend: Arc<Frontend>, stream: TcpStream, port: Port) {
    let Some((socket, entry)) = frontend.welcome(stream, port, Resp::default()).await else { return };
    let mut connection = Connection {
        frontend: &frontend,
        transaction: Transaction::new(socket.out.account()),
        socket,
        client: ClientState::new(entry, frontend.admission.passwords.is_open()),
        delays: Delays::default(),
        window_start_bytes: 0,
        pipeline: Pipeline::default(),
    };
    let Err(reason) = connection.run().await;
    frontend.forget(&connection.client.entry);
    connection.transaction.clear();
    connection.socket.close(reason).await;
}

pub(super) struct Connection<'s> {
    pub frontend: &'s Arc<Frontend>,
    pub socket: Socket<'s, Resp>,
    pub client: ClientState,
    pub transaction: Transaction,
    delays: Delays,
    /// Where in the client's stream the requests that are being served begin.
    window_start_bytes: u64,
    pub pipeline: Pipeline,
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<std::convert::Infallible, Closing> {
        loop {
            if !self.client.authenticated {
                self.socket.input.grammar.bounds = Bounds::UNAUTHENTICATED;
                let login = async {
                    while !self.client.authenticated {
                        self.turn().await?;
                    }
                    Ok::<(), Closing>(())
                };
                let deadline = Duration::from_millis(AUTHENTICATION_DEADLINE_MS);
                Box::pin(tokio::time::timeout(deadline, login)).await.map_err(|_| Closing::LoginTimeout)??;
            }
            self.socket.input.grammar.bounds = Bounds::AUTHENTICATED;
            self.turn().await?;
        }
    }

    /// Serves a window of requests, or waits for one.
    #[inline]
    async fn turn(&mut self) -> Result<(), Closing> {
        self.send_pushes().await?;
        self.window_start_bytes = self.socket.input.parsed_bytes();
        self.socket.input.parse(&self.frontend.router.node)?;
        let count = self.socket.input.batch.len();
        if count == 0 {
            if !self.frontend.router.node.budget.is_roomy() {
                self.pipeline.release();
            }
            // A flush may read ahead, so it is followed by another parse.
            return match self.socket.out.is_empty() {
                false => self.socket.flush_with_others().await,
                true => tokio::select! {
                    biased;
                    read = self.socket.read() => read,
                    () = self.client.news() => Ok(()),
                },
            };
        }
        self.frontend.router.node.totals.commands.add(count);
        let mut next = 0;
        let features = self.frontend.router.node.view().settings().features;
        while next < count {
            if self.socket.input.batch.database != self.client.database {
                self.socket.input.batch.select(next, self.client.database, &self.frontend.router.node.store);
            }
            self.follow_users()?;
            let is_ordinary = self.client.authenticated && !self.transaction.is_open() && !self.client.only_listens();
            let mut run = if is_ordinary && self.frontend.router.node.users.are_known() {
                let (batch, checks_scripts) = (&self.socket.input.batch, features >= FeatureLevel::TRANSACTIONS);
                permitted(&self.client, batch, next..next + length_of_run(batch, next, features), checks_scripts)
            } else {
                0
            };
            let replies = self.client.replies;
            if replies != Replies::On {
                // The output is then this one request's reply and nothing else.
                Box::pin(self.send_messages()).await?;
                self.socket.flush().await?;
                run = run.min(1);
                self.client.replies = if replies == Replies::SkipNext { Replies::On } else { replies };
            }
            if run > 0 {
                let admitted = self.frontend.admission.admit((&self.client).into(), run);
                self.serve_run(next..next + admitted).await?;
                (next + admitted..next + run)
                    .for_each(|index| self.refuse(index, self.frontend.admission.refuse((&self.client).into())));
            } else {
                self.note_doing(next, 0);
                Box::pin(self.serve_alone(next)).await?;
            }
            let is_switched_on = || self.socket.input.batch.get(next).is_subcommand(Subject::Client, b"REPLY");
            if replies != Replies::On && (self.client.replies != Replies::On || !is_switched_on()) {
                self.socket.out.clear();
            }
            self.socket.flush_if_full().await?;
            next += run.max(1);
        }
        self.note_doing(count - 1, count);
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    #[inline]
    async fn serve_run(&mut self, requests: Range<usize>) -> Result<(), Closing> {
        let started = Instant::now();
        self.frontend.show_to_monitors(&self.client.entry, &self.socket.input.batch, requests.clone());
        self.note_reads(requests.clone());
        let deadline = self.deadline();
        self.pipeline.begin(requests.clone(), deadline);
        while !self.pipeline.is_finished() {
            self.socket.flush_if_full().await?;
            self.step().await;
        }
        if self.pipeline.has_run_out_of_time() {
            self.note_lost_time(started);
        }
        self.note_duration(requests, started);
        Ok(())
    }

    #[inline]
    fn note_doing(&self, last: usize, count: usize) {
        let ((queued, watched, transaction_bytes), batch) = (self.transaction.size(), &self.socket.input.batch);
        let doing =
            Doing { command: batch.get(last).command.name, queued, watched, transaction_bytes, ..Doing::default() };
        self.frontend.note_doing(&self.client.entry, &self.socket, count, doing);
    }

    #[inline]
    fn note_duration(&self, requests: Range<usize>, started: Instant) {
        self.frontend.note_duration(&self.client.entry, &self.socket.input.batch, requests, started);
    }

    #[inline]
    pub fn note_reads(&mut self, requests: Range<usize>) {
        if let Some(tracking) = &mut self.client.tracking {
            tracking.note(&self.frontend.router.node, requests.map(|index| self.socket.input.batch.get(index)), false);
        }
    }

    /// Never call it between [`Connection::note_reads`] and the replies to those requests.
    #[inline]
    pub async fn send_pushes(&mut self) -> Result<(), Closing> {
        self.follow_users()?;
        let frontend = self.frontend;
        self.client.send_invalidations(&frontend.router.node.messages, &frontend.clients, &mut self.socket.out.buffer);
        if self.client.entry.mailbox.has_news() { Box::pin(self.send_messages()).await } else { Ok(()) }
    }

    fn follow_users(&mut self) -> Result<(), Closing> {
        if self.client.follow_users(&self.frontend.router.node.users) { Ok(()) } else { Err(Closing::Quietly) }
    }

    fn refuse(&mut self, index: usize, error: CommandError) {
        let (start, row) = (self.socket.out.buffer.len(), self.socket.input.batch.get(index).row());
        Reply::new(&mut self.socket.out.buffer, self.client.protocol).error(&self.transaction.spoil(error).0);
        self.frontend.router.node.usage.note_error(row, &self.socket.out.buffer[start..], false);
    }

    #[inline]
    pub fn step(&mut self) -> impl Future<Output = ()> {
        let (Socket { input, out, .. }, who) = (&mut self.socket, Requester::of(&self.client));
        // An invalidation could overtake a replica's old value, and a watch does not tell of what came before it.
        let reads_nearby = who.port == Port::Plain && self.client.tracking.is_none() && !self.transaction.is_watching();
        let who = Requester { reads_nearby, ..who };
        self.pipeline.step(&self.frontend.router, &input.batch, who, &mut self.client.written, out)
    }

    /// The time that the next requests have left.
    #[inline]
    pub fn deadline(&mut self) -> RequestDeadline {
        RequestDeadline::after(self.delays.before_ms(self.window_start_bytes))
    }

    /// For requests that have waited in vain. Those behind them have waited too.
    #[cold]
    fn note_lost_time(&mut self, started: Instant) {
        self.delays.note(started.elapsed().as_millis() as u64, || self.socket.arrived_bytes());
    }

    /// Holds back a request that a node cannot judge before it has joined its cache.
    async fn await_topology(&mut self, index: usize) -> Outcome {
        let (router, request) = (&self.frontend.router, self.socket.input.batch.get(index));
        let names_a_user = is_login(request) && request.words() > 2 && request.args_from(1).all(|it| it != b"default");
        // The users and their rights come with the topology.
        let needs_rights = request.command.is_routed() || matches!(request.command.action, Action::AllNodes(_));
        let must_wait = names_a_user || self.client.authenticated && (needs_rights || request.depends_on_features());
        if !must_wait || router.has_topology() {
            return Ok(());
        }
        let started = Instant::now();
        router.await_topology(self.deadline()).await.inspect_err(|_| self.note_lost_time(started))
    }

    /// Serves a request that is not part of a run of data commands, with the checks before it and the notes after.
    async fn serve_alone(&mut self, index: usize) -> Result<(), Closing> {
        if self.client.entry.mailbox.has_news() && self.client.replies == Replies::On {
            self.send_messages().await?;
        }
        let joined = self.await_topology(index).await;
        self.follow_users()?;
        if let Err(error) = joined.and_then(|()| self.check_rights(index)) {
            self.refuse(index, error);
            self.confirm(index).await;
            return Ok(());
        }
        let (request, admission, address) =
            (self.socket.input.batch.get(index), &self.frontend.admission, self.client.entry.remote.ip());
        let (action, queued, authenticated) =
            (request.command.action, self.transaction.is_open(), self.client.authenticated);
        let may_fail = || !admission.passwords.is_open() || !self.frontend.router.node.users.all().is_empty();
        let (login, caching) = (is_login(request) && may_fail(), request.is_subcommand(Subject::Client, b"CACHING"));
        let admitted = match action {
            _ if login => admission.await_login(address).await,
            Action::AllNodes(_) if authenticated => admission.admit_all((&self.client).into(), 1),
            _ if authenticated && request.command.is_routed() => admission.admit_all((&self.client).into(), 1),
            _ => Ok(()),
        };
        let admitted = if admitted.is_ok() && authenticated { self.prepare(index, queued).await } else { admitted };
        let (started, start, tracked) = (Instant::now(), self.socket.out.buffer.len(), self.client.tracking.is_some());
        if let Err(error) = admitted {
            self.refuse(index, error);
            self.confirm(index).await;
            return Ok(());
        }
        // A reply such as that of ECHO is as large as its request.
        let request_bytes = self.socket.input.batch.get(index).args_from(1).map(<[u8]>::len).sum();
        self.socket.out.reserve(if queued { 0 } else { request_bytes }).await;
        let mut deadline = self.deadline();
        self.serve_one(index, &mut deadline).await?;
        if deadline.has_run_out() {
            self.note_lost_time(started);
        }
        if login {
            admission.note_login(address, self.socket.out.buffer.get(start) != Some(&b'-'));
        }
        let (node, row) = (&self.frontend.router.node, self.socket.input.batch.get(index).row());
        let has_run = authenticated && !matches!(action, Action::Refuse(_));
        node.usage.note_error(row, self.socket.out.buffer.get(start..).unwrap_or_default(), has_run);
        self.socket.out.settle(&node.budget, start);
        self.confirm(index).await;
        match action {
            // Others are not timed: a login's words are a password, and waits are slow on purpose.
            Action::Whole(_) if !queued && authenticated => self.note_duration(index..index + 1, started),
            Action::Flow(Flow::Exec) if queued => self.note_duration(index..index + 1, started),
            _ => row.into_iter().filter(|_| has_run).for_each(|row| node.usage.count(row)),
        }
        match &mut self.client.tracking {
            Some(_) if !tracked => self.wait_for_coverage().await,
            Some(tracking) => tracking.exception &= caching || self.transaction.is_open(),
            None => {}
        }
        Ok(())
    }

    async fn serve_one(&mut self, index: usize, deadline: &mut RequestDeadline) -> Result<(), Closing> {
        let Self { frontend, client, transaction, .. } = self;
        let request = self.socket.input.batch.get(index);
        let (who, start) = (Requester::of(client), self.socket.out.buffer.len());
        let router = &frontend.router;
        let mut caller = Caller {
            node: &router.node,
            clients: &frontend.clients,
            logins: &frontend.admission.passwords,
            now: router.host.now(),
            unix_micros: Clock::system_micros(),
            client,
            reply: Reply::new(&mut self.socket.out.buffer, who.protocol),
        };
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
                *caller.client = ClientState::new(caller.client.entry.clone(), frontend.admission.passwords.is_open());
                caller.client.set_protocol(Protocol::Resp2);
                caller.client.entry.labels.lock().name.clear();
                caller.reply.status("RESET");
                Ok(())
            }
            _ if !caller.client.authenticated && !request.command.allowed.before_login => {
                Err(CommandError::fixed("NOAUTH Authentication required."))
            }
            _ if request.command.needs > router.node.view().settings().features => {
                Err(transaction.spoil(CommandError::UPGRADING))
            }
            Action::Flow(Flow::Multi) => transaction.begin(caller.client.database, &mut caller.reply),
            Action::Flow(Flow::Discard) => transaction.discard(&mut caller.reply),
            Action::Flow(Flow::Exec) => transaction.execute(router, &mut caller, who, deadline).await,
            Action::Flow(Flow::Watch) => transaction.watch(router, request, who, &mut caller.reply).await,
            _ if transaction.is_open() => transaction.queue(router, request, who, &mut caller.reply).await,
            Action::Flow(Flow::Unwatch) => {
                transaction.clear();
                caller.reply.ok();
                Ok(())
            }
            Action::Flow(Flow::Wait) => match wait_arguments(request) {
                Ok((replicas, timeout_ms)) => return self.wait_for_replicas(index, replicas, timeout_ms).await,
                Err(error) => Err(error),
            },
            Action::Connection(handler, _) => {
                let outcome = handler(&mut caller, request);
                let buffer = &mut self.socket.out.buffer;
                if request.is_subcommand(Subject::Client, b"UNBLOCK") && buffer[start..] == *b":0\r\n" {
                    let was_blocked = unblock_elsewhere(router, request).await;
                    buffer.truncate(start);
                    Reply::new(buffer, who.protocol).flag(was_blocked);
                }
                outcome
            }
            Action::AllNodes(what) => cluster_wide::run(what, &frontend.members, &mut caller, request).await,
            Action::Data(_) if let Some(waiting) = Waiting::of(request, caller.now.clock_ms) => {
                return self.wait_for_fill(index, waiting).await;
            }
            Action::Data(_) if request.block_ms().is_some() => return self.wait_for_data(index).await,
            Action::Data(_) | Action::Script(_) | Action::SortByKeys | Action::Whole(_) => {
                spread(router, request, who, &mut client.written, deadline, &mut self.socket.out).await;
                Outcome::Ok(())
            }
        };
        if let Err(error) = outcome {
            self.socket.out.buffer.truncate(start);
            Reply::new(&mut self.socket.out.buffer, who.protocol).error(&error.0);
        }
        Ok(())
    }
}

/// How many requests from `first` on are data commands or scripts that can be served together.
#[inline]
fn length_of_run(batch: &Batch, first: usize, features: FeatureLevel) -> usize {
    let joins = |&(command, index): &(&Command, usize)| {
        let waits = || {
            command.access == Access::Claim && Waiting::of(batch.get(index), 0).is_some()
                || command.may_block && batch.get(index).block_ms().is_some()
        };
        (matches!(command.action, Action::Data(_)) || command.is_script()) && command.needs <= features && !waits()
    };
    batch.commands(first..batch.len()).zip(first..).take_while(joins).count()
}

/// Whether the request tries a password.
fn is_login(request: Request<'_>) -> bool {
    match request.command.subject {
        Subject::Password => true,
        Subject::Protocol => request.args_from(2).any(|word| word.eq_ignore_ascii_case(b"AUTH")),
        _ => false,
    }
}
