//! A client's socket: when to read from it, when to write to it, and when to give up on it.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use ringcache_node::{
    budget::{Account, Budget},
    routing::Output,
};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    time::{sleep, timeout},
};

use super::{
    grammar::Grammar,
    input::{Full, Input},
};
use crate::{
    limits::{FLUSH_BYTES, STALL_MS},
    resp::ProtocolError,
    tcp, threads,
    tls::Stream,
};

/// A client that takes no reply for this long may be sending its whole pipeline before it reads.
const READ_AHEAD_AFTER: Duration = Duration::from_millis(50);
const STALL: Duration = Duration::from_millis(STALL_MS);
const LINGER: Duration = Duration::from_secs(1);
const LITTLE_BYTES: usize = 128 << 10;
/// What a client may keep for as long as its request waits. Twice this still takes nothing from the clients' pool.
const WAITING_BYTES: usize = 4 << 10;

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
pub enum Closing {
    #[error("the client left")]
    Quietly,
    #[error("ERR Protocol error: {0}")]
    Protocol(#[from] ProtocolError),
    #[error("ERR the client has neither sent nor read for 10 seconds, and holds memory that others are waiting for")]
    Stalled,
    #[error("ERR the client has sent more than {0} bytes without reading its replies")]
    NotReading(usize),
    #[error("OOM the request needs more than the {0} bytes that one client may hold on this node")]
    TooLarge(usize),
    #[error("NOAUTH Authentication required within 10 seconds.")]
    LoginTimeout,
    #[error("ERR max number of clients reached")]
    TooManyClients,
    #[error(transparent)]
    Dismissed(ringcache_node::messages::Dismissal),
}

impl From<io::Error> for Closing {
    fn from(_: io::Error) -> Self {
        Self::Quietly
    }
}

/// The two directions of one client's connection.
pub struct Socket<'s, G> {
    stream: Stream,
    budget: &'s Budget,
    pub input: Input<G>,
    pub out: Output,
}

impl<'s, G: Grammar> Socket<'s, G> {
    pub fn new(stream: Stream, grammar: G, budget: &'s Budget) -> Self {
        let account = budget.client_account();
        let input = Input::new(grammar, account.claim(), budget.client_limit_bytes());
        Self { stream, budget, input, out: Output::new(budget, account) }
    }

    /// How much of the client's stream has reached this machine, read or not.
    pub fn arrived_bytes(&self) -> u64 {
        self.input.received_bytes() + tcp::unread_bytes(&self.stream)
    }

    /// Whether its buffers are small. Large ones are best given back at once: the next connection then uses the same
    /// memory, and does not have to fault in more.
    #[inline]
    fn holds_little(&self) -> bool {
        self.input.claimed_bytes() + self.out.len() <= LITTLE_BYTES
    }

    /// Reads more. The batch must be empty, and the replies sent. Safe to cancel.
    #[inline]
    pub async fn read(&mut self) -> Result<(), Closing> {
        let Self { stream, budget, input, out } = self;
        input.drop_served();
        let between_requests = input.batch.bytes.is_empty();
        let (keep, usual) = (between_requests && budget.is_roomy(), input.claimed_bytes() + out.claimed_bytes());
        // A transaction holds memory too.
        let idle = between_requests && out.account().held_bytes() == usual;
        let has_buffer = keep || !between_requests;
        out.release(keep);
        if has_buffer {
            input.make_room().await.map_err(|Full(bytes)| Closing::TooLarge(bytes))?;
        } else {
            input.release();
        }
        let read =
            poll_fn(|cx| if has_buffer { input.poll_read(stream, cx) } else { input.poll_first_read(stream, cx) });
        if idle {
            return Ok(read.await?);
        }
        Ok(Box::pin(unless_stalled(read, out.account())).await??)
    }

    /// Reads more without disturbing the batch, or never ends if the client has sent all that it may. Safe to cancel.
    pub async fn read_ahead(&mut self) -> Result<(), Closing> {
        if self.input.make_room().await.is_err() {
            std::future::pending::<()>().await;
        }
        Ok(poll_fn(|cx| self.input.poll_read(&mut self.stream, cx)).await?)
    }

    /// Whether it has more memory than a client that waits may keep from others.
    #[inline]
    pub fn holds_too_much_to_wait(&self) -> bool {
        self.out.account().held_bytes() > WAITING_BYTES
    }

    /// Like [`Socket::read_ahead`], while a request waits. That may take for ever, so the client's memory is not safe from
    /// those who need it.
    pub async fn read_while_waiting(&mut self) -> Result<(), Closing> {
        if !self.holds_too_much_to_wait() {
            return self.read_ahead().await;
        }
        self.out.release(false);
        let account = self.out.account().clone();
        Box::pin(unless_stalled(self.read_ahead(), &account)).await?
    }

    /// Sends the replies.
    #[inline]
    pub async fn flush(&mut self) -> Result<(), Closing> {
        match poll_fn(|cx| Poll::Ready(poll_send(&mut self.stream, &mut self.out, cx))).await {
            Poll::Ready(outcome) => outcome?,
            Poll::Pending => Box::pin(self.flush_slowly()).await?,
        }
        self.out.release(self.budget.is_roomy());
        Ok(())
    }

    /// Sends the replies once there is nothing more to serve.
    #[inline]
    pub async fn flush_with_others(&mut self) -> Result<(), Closing> {
        // Waking a client costs more than serving a pipeline. If the other connections that are ready get their replies at
        // the same time, a client with many is woken once for all of them.
        if self.holds_little() {
            threads::let_ready_tasks_run().await;
        }
        self.flush().await
    }

    #[inline]
    pub async fn flush_if_full(&mut self) -> Result<(), Closing> {
        if self.out.len() > FLUSH_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush_slowly(&mut self) -> Result<(), Closing> {
        self.out.settle(self.budget, usize::MAX);
        while !self.out.is_empty() {
            match timeout(READ_AHEAD_AFTER, send_some(&mut self.stream, &mut self.out)).await {
                Ok(outcome) => outcome?,
                Err(_) => self.read_until_client_reads().await?,
            }
        }
        Ok(poll_fn(|cx| poll_send(&mut self.stream, &mut self.out, cx)).await?)
    }

    /// Many clients write a whole pipeline before they read anything, so reading has to go on while they do not read.
    async fn read_until_client_reads(&mut self) -> Result<(), Closing> {
        let Self { stream, input, out, .. } = self;
        let mut more_may_come = true;
        loop {
            // While it waits for memory, it is the node that keeps the client from going on.
            let full = tokio::select! {
                biased;
                sent = send_some(stream, out) => return Ok(sent?),
                room = input.make_room() => room.err(),
            };
            let (unsent_bytes, mut stall) = (out.len(), pin!(sleep(STALL)));
            let stalled = poll_fn(|cx| {
                if poll_send(stream, out, cx)?.is_ready() || out.len() < unsent_bytes {
                    return Poll::Ready(io::Result::Ok(false));
                }
                if more_may_come
                    && full.is_none()
                    && let Poll::Ready(read) = input.poll_read(stream, cx)
                {
                    more_may_come = read.is_ok();
                    return Poll::Ready(Ok(false));
                }
                stall.as_mut().poll(cx).map(|()| Ok(true))
            })
            .await?;
            match full {
                _ if out.len() < unsent_bytes => return Ok(()),
                Some(Full(bytes)) if stalled => return Err(Closing::NotReading(bytes)),
                _ if stalled && out.account().holds_others_up() => return Err(Closing::Stalled),
                _ => {}
            }
        }
    }

    /// Sends what is left and the reason, and reads on for a moment: closing a socket with unread input would reset
    /// it, and the client might never see the reason.
    pub async fn close(mut self, reason: Closing) {
        self.input.release();
        if matches!(reason, Closing::Stalled | Closing::NotReading(_)) {
            // Such a client may never read the reason.
            tracing::warn!(client = ?tcp::plain(&self.stream).peer_addr().ok(), %reason, "closing a connection");
        }
        if !matches!(reason, Closing::Quietly) {
            self.input.grammar.write_farewell(&mut self.out.buffer, &reason.to_string());
        }
        let farewell = async {
            poll_fn(|cx| poll_send(&mut self.stream, &mut self.out, cx)).await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        timeout(LINGER, farewell).await.ok();
    }
}

#[inline]
fn poll_send(stream: &mut Stream, out: &mut Output, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
    while !out.is_empty() {
        let written = match out.scattered() {
            Some(parts) => Pin::new(&mut *stream).poll_write_vectored(cx, &parts),
            None => Pin::new(&mut *stream).poll_write(cx, out.front()),
        };
        match ready!(written)? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            bytes => out.advance(bytes),
        }
    }
    Pin::new(stream).poll_flush(cx)
}

/// Ends when the client has taken any of the replies. Safe to cancel.
async fn send_some(stream: &mut Stream, out: &mut Output) -> io::Result<()> {
    let unsent_bytes = out.len();
    poll_fn(|cx| match poll_send(stream, out, cx) {
        Poll::Pending if out.len() < unsent_bytes => Poll::Ready(Ok(())),
        other => other,
    })
    .await
}

/// The client may take as long as it likes over a read, unless it holds memory that others are waiting for.
async fn unless_stalled<T>(read: impl Future<Output = T>, account: &Account) -> Result<T, Closing> {
    let mut read = pin!(read);
    loop {
        match timeout(STALL, &mut read).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) if account.holds_others_up() => return Err(Closing::Stalled),
            Err(_) => {}
        }
    }
}
