//! A memcached client's life: read a window of requests for items and serve them as a pipeline, then any request that is
//! about no item, and write the replies.

use std::{
    convert::Infallible,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use ringcache_node::{
    clients::{Delays, Doing},
    memcached::{Expiry, Framer, Local, Service},
    state::ItemCount,
};
use ringcache_topology::FeatureLevel;
use tokio::{net::TcpStream, task::AbortHandle};

use super::{
    ClientState, Frontend, Port,
    grammar::Memcached,
    rights::permitted,
    socket::{Closing, Socket},
};
use crate::{
    commands::{Batch, CommandError, Logins, MemcachedPort, Origin, Outcome, memcached_stats, quoted},
    limits::{AUTHENTICATION_DEADLINE_MS, MAX_VALUE_BYTES},
    peer::Call,
    routing::{Pipeline, RequestDeadline, Requester, Written, flush},
};

/// What the connections of the port share.
pub struct Site {
    frontend: Arc<Frontend>,
    is_anonymous: bool,
    threads: usize,
    /// A `flush_all` that has been put off. The next one replaces it.
    later_flush: Mutex<Option<AbortHandle>>,
}

impl Site {
    pub fn new(frontend: Arc<Frontend>, is_anonymous: bool, threads: usize) -> Arc<Self> {
        Arc::new(Self { frontend, is_anonymous, threads, later_flush: Mutex::default() })
    }

    fn port(&self) -> MemcachedPort {
        let needs_login = !self.frontend.admission.passwords.is_open() && !self.is_anonymous;
        MemcachedPort { needs_login, threads: self.threads }
    }
}

pub async fn serve(site: Arc<Site>, stream: TcpStream) {
    let (frontend, is_open) = (&*site.frontend, !site.port().needs_login);
    let max_value_bytes = MAX_VALUE_BYTES.min(frontend.router.node.memory_ceiling_bytes() as usize);
    let grammar = Memcached { framer: Framer::new(is_open, max_value_bytes), local: None };
    let Some((socket, entry)) = frontend.welcome(stream, Port::Memcached, grammar).await else { return };
    let (client, (delays, pipeline)) = (ClientState::new(entry, is_open), Default::default());
    let mut connection = Connection { site: &site, frontend, socket, client, delays, pipeline };
    let Err(reason) = connection.run().await;
    frontend.forget(&connection.client.entry);
    connection.socket.close(reason).await;
}

struct Connection<'s> {
    site: &'s Site,
    frontend: &'s Frontend,
    socket: Socket<'s, Memcached>,
    client: ClientState,
    delays: Delays,
    pipeline: Pipeline,
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<Infallible, Closing> {
        let login = async {
            while !self.client.authenticated {
                self.turn().await?;
            }
            Ok::<(), Closing>(())
        };
        let deadline = Duration::from_millis(AUTHENTICATION_DEADLINE_MS);
        Box::pin(tokio::time::timeout(deadline, login)).await.map_err(|_| Closing::LoginTimeout)??;
        loop {
            self.turn().await?;
        }
    }

    /// Serves a window of requests, or waits for one.
    #[inline]
    async fn turn(&mut self) -> Result<(), Closing> {
        let node = &self.frontend.router.node;
        if self.client.entry.mailbox.has_news() {
            // Only `CLIENT KILL` has news for such a client.
            return Err(Closing::Quietly);
        }
        let window_start_bytes = self.socket.input.parsed_bytes();
        self.socket.input.parse(node)?;
        let (count, local) = (self.socket.input.batch.len(), self.socket.input.grammar.local.take());
        if count == 0 && local.is_none() {
            if !node.budget.is_roomy() {
                self.pipeline.release();
            }
            return match self.socket.out.is_empty() {
                false => self.socket.flush_with_others().await,
                true => tokio::select! {
                    biased;
                    read = self.socket.read() => read,
                    () = self.client.news() => Ok(()),
                },
            };
        }
        let deadline = RequestDeadline::after(self.delays.before_ms(window_start_bytes));
        let command = count.checked_sub(1).map_or("memcached", |last| self.socket.input.batch.get(last).command.name);
        if count > 0 {
            self.serve_items(deadline).await?;
        }
        let count = count + usize::from(local.is_some());
        node.totals.commands.add(count);
        if let Some(local) = local {
            Box::pin(self.serve_local(&local, deadline)).await;
            if local.is_final {
                return Err(Closing::Quietly);
            }
        }
        self.frontend.note_doing(&self.client.entry, &self.socket, count, Doing { command, ..Doing::default() });
        self.socket.flush_if_full().await?;
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    #[inline]
    async fn serve_items(&mut self, deadline: RequestDeadline) -> Result<(), Closing> {
        let (frontend, count) = (self.frontend, self.socket.input.batch.len());
        let router = &frontend.router;
        let is_usable = || router.node.view().settings().features >= FeatureLevel::TRANSACTIONS;
        let joined = if is_usable() { Ok(()) } else { Box::pin(router.await_topology(deadline)).await };
        let refusal = joined.err().or_else(|| (!is_usable()).then_some(CommandError::UPGRADING));
        self.client.follow_users(&router.node.users).then_some(()).ok_or(Closing::Quietly)?;
        let mut next = 0;
        while next < count {
            let run = if refusal.is_none() {
                permitted(&self.client, &self.socket.input.batch, next..count, true)
            } else {
                0
            };
            let admitted = frontend.admission.admit((&self.client).into(), run);
            if admitted > 0 {
                self.serve_run(next..next + admitted, deadline).await?;
            }
            for request in (next + admitted..next + run.max(1)).map(|index| self.socket.input.batch.get(index)) {
                let denial = || self.client.check_rights(&router.node, request, "toplevel", || router.host.now()).err();
                let error = refusal.clone().or_else(denial);
                let error = error.unwrap_or_else(|| frontend.admission.refuse((&self.client).into()));
                request.write_error(&mut self.socket.out.buffer, &error.0);
            }
            next += run.max(1);
        }
        Ok(())
    }

    async fn serve_run(&mut self, requests: Range<usize>, deadline: RequestDeadline) -> Result<(), Closing> {
        let (frontend, started) = (self.frontend, Instant::now());
        frontend.show_to_monitors(&self.client.entry, &self.socket.input.batch, requests.clone());
        self.pipeline.begin(requests.clone(), deadline);
        while !self.pipeline.is_finished() {
            self.socket.flush_if_full().await?;
            let (Socket { input, out, .. }, who) =
                (&mut self.socket, Requester { reads_nearby: true, ..Requester::of(&self.client) });
            self.pipeline.step(&frontend.router, &input.batch, who, &mut self.client.written, out).await;
        }
        if self.pipeline.has_run_out_of_time() {
            self.delays.note(started.elapsed().as_millis() as u64, || self.socket.arrived_bytes());
        }
        frontend.note_duration(&self.client.entry, &self.socket.input.batch, requests, started);
        Ok(())
    }

    async fn serve_local(&mut self, local: &Local, deadline: RequestDeadline) {
        let (frontend, node) = (self.frontend, &self.frontend.router.node);
        let permission = match &local.service {
            Service::Flush(_) => self.check_as(&[b"flushdb"], deadline).await,
            Service::ResetStats => self.check_as(&[b"config", b"resetstat"], deadline).await,
            Service::Stats(_) if node.users.are_known() => self.check_as(&[b"info"], deadline).await,
            _ => Ok(()),
        };
        let outcome = match &local.service {
            _ if permission.is_err() => permission,
            Service::Nothing => Ok(()),
            Service::Flush(expiry) => self.flush_all(*expiry, deadline).await,
            Service::ResetStats => {
                node.reset_statistics();
                frontend.peering.tell_all(Call::ResetStatistics).await;
                Ok(())
            }
            Service::Stats(group) => {
                let at = frontend.viewpoint(Port::Memcached, self.client.entry.local.port()).await;
                let stats = memcached_stats(*group, node, &frontend.clients, at, self.site.port());
                return local.write_stats(&mut self.socket.out.buffer, &stats);
            }
            Service::Login { user, password } => match self.log_in(user, password, deadline).await {
                Ok(false) => return local.write_wrong_password(&mut self.socket.out.buffer),
                other => other.map(drop),
            },
        };
        match outcome {
            Ok(()) => local.write_success(&mut self.socket.out.buffer),
            Err(error) => local.write_failure(&mut self.socket.out.buffer, &error.0),
        }
    }

    /// Refuses unless the user may run this Redis command.
    async fn check_as(&mut self, words: &[&[u8]], deadline: RequestDeadline) -> Outcome {
        let (router, mut batch) = (&self.frontend.router, Batch::default());
        router.await_topology(deadline).await?;
        self.client
            .follow_users(&router.node.users)
            .then_some(())
            .ok_or(CommandError::fixed("NOPERM the user is gone"))?;
        batch.push(words.iter().copied(), &router.node.store, Origin::Client);
        self.client.check_rights(&router.node, batch.get(0), "toplevel", || router.host.now())
    }

    /// Gives whether the password is right. These clients must give a name, so one that is no user's stands for the default.
    async fn log_in(&mut self, name: &[u8], password: &[u8], deadline: RequestDeadline) -> Result<bool, CommandError> {
        let Frontend { admission, router, .. } = self.frontend;
        let address = self.client.entry.remote.ip();
        router.await_topology(deadline).await?;
        admission.await_login(address).await?;
        let name = if router.node.users.named(name).is_some() { name } else { b"default" };
        let rights = admission.passwords.log_in(name, password);
        let (is_right, counts) = (rights.is_some(), &router.node.item_counts);
        admission.note_login(address, is_right);
        counts.add(ItemCount::Logins);
        if let Some(rights) = rights {
            self.client.log_in(rights);
            self.socket.input.grammar.framer.is_authenticated = true;
        } else {
            let client = format!("addr={}", self.client.entry.remote);
            router.node.users.note_failed_login(&quoted(name), client, router.host.now().unix_ms);
            counts.add(ItemCount::FailedLogins);
        }
        Ok(is_right)
    }

    async fn flush_all(&mut self, expiry: Expiry, deadline: RequestDeadline) -> Outcome {
        let (frontend, now_ms) = (self.site.frontend.clone(), self.frontend.router.host.now().unix_ms);
        frontend.admission.admit_all((&self.client).into(), 1)?;
        frontend.router.node.item_counts.add(ItemCount::Flushes);
        self.site.later_flush.lock().take().iter().for_each(AbortHandle::abort);
        let Some(delay_ms @ 1..) = expiry.deadline(now_ms).map(|at| at.0.saturating_sub(now_ms)) else {
            return flush_items(&frontend, &mut self.client.written, deadline).await;
        };
        let later = tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(delay_ms)).await;
            if let Err(error) = flush_items(&frontend, &mut Written::default(), RequestDeadline::default()).await {
                tracing::warn!(%error, "a flush_all with a delay has failed");
            }
        });
        *self.site.later_flush.lock() = Some(later.abort_handle());
        Ok(())
    }
}

async fn flush_items(frontend: &Frontend, written: &mut Written, deadline: RequestDeadline) -> Outcome {
    let batch = Batch::internal([&b"flushdb"[..]], &frontend.router.node.store);
    frontend.router.await_topology(deadline).await?;
    flush(&frontend.router, batch.get(0), Requester::INTERNAL, written, deadline).await
}
