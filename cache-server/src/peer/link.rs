//! The connections over which this node forwards: one from each worker to each primary, shared by its clients.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use ringcache_node::per_worker::{self, PerWorker};
use ringcache_topology::{Incarnation, Member, handshake::Purpose};
use tokio::sync::{mpsc, oneshot};

use super::Peering;
use crate::routing::{
    Obstacle,
    forward::{self, Answer, Delivery},
    link::{self, Breach},
};

const WATCHDOG_INTERVAL: Duration = Duration::from_millis(50);
/// Each link has buffers at both ends. So in a cache of many nodes workers share links, and a primary has about this many.
const MAX_LINKS_TO_PRIMARY: usize = 64;

/// A frame, and who waits for its answer. A client has at most one in each link, which bounds the queue.
type Job = (Vec<u8>, oneshot::Sender<Delivery>);

/// The open links of one worker, each with a task of its own.
#[derive(Default)]
struct Open {
    queues: HashMap<Incarnation, mpsc::UnboundedSender<Job>>,
    /// The primaries that have stopped answering, until a new connection to them is made.
    silent: HashSet<Incarnation>,
}

/// All the links of a node.
pub struct Links {
    peering: Peering,
    open: PerWorker<Arc<Mutex<Open>>>,
}

impl Links {
    pub fn new(peering: Peering) -> Self {
        Self { peering, open: PerWorker::default() }
    }

    fn of_this_worker(&self) -> &Arc<Mutex<Open>> {
        let sharing = MAX_LINKS_TO_PRIMARY / self.peering.node.member_count().max(1);
        self.open.of(per_worker::worker() % sharing.max(1))
    }

    /// Sends at once. The future ends in bounded time, whatever the peer does.
    pub fn send(&self, to: &Member, frame: Vec<u8>) -> impl Future<Output = Delivery> + use<> {
        let ((waiter, answer), open) = (oneshot::channel(), self.of_this_worker());
        let Open { queues, silent } = &mut *open.lock();
        let queue = queues.entry(to.incarnation).or_insert_with(|| {
            let (queue, jobs) = mpsc::unbounded_channel();
            tokio::spawn(run(self.peering.clone(), open.clone(), to.incarnation, to.endpoint.peer(), jobs));
            queue
        });
        // Otherwise each window of a long pipeline would wait for the silent primary anew.
        if silent.contains(&to.incarnation) {
            waiter.send(Some(Answer::refusal(Obstacle::Unreachable))).ok();
        } else {
            queue.send((frame, waiter)).ok();
        }
        async { answer.await.ok().flatten() }
    }
}

#[derive(Default)]
struct InFlight {
    waiters: Mutex<HashMap<u64, oneshot::Sender<Delivery>, foldhash::fast::RandomState>>,
    /// The last answer, or the moment since which one has been due.
    heard_ms: AtomicU64,
}

async fn run(
    peering: Peering,
    open: Arc<Mutex<Open>>,
    peer: Incarnation,
    address: SocketAddr,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let in_flight = InFlight::default();
    let error = tokio::select! {
        Err(error) = exchange(&peering, address, || _ = open.lock().silent.remove(&peer), &mut jobs, &in_flight) => error,
        error = watchdog(&peering, peer, &in_flight) => error,
    };
    tracing::debug!(%address, %error, "stopped forwarding");
    {
        let view = peering.node.snapshot();
        let Open { queues, silent } = &mut *open.lock();
        silent.extend((error.kind() == io::ErrorKind::TimedOut).then_some(peer));
        silent.retain(|&it| view.topology.members().any(|member| member.incarnation == it));
        queues.remove(&peer);
    }
    // What is still queued never left. What was sent is dropped here, which its waiter reads as an unknown outcome.
    while let Ok((_, waiter)) = jobs.try_recv() {
        waiter.send(Some(Answer::refusal(Obstacle::Unreachable))).ok();
    }
}

async fn exchange(
    peering: &Peering,
    address: SocketAddr,
    connected: impl FnOnce(),
    jobs: &mut mpsc::UnboundedReceiver<Job>,
    in_flight: &InFlight,
) -> io::Result<()> {
    let (mut reader, mut writer) = peering.dial(address, Purpose::Forward).await?;
    connected();
    let send = async {
        let mut id = 0u64;
        while let Some(first) = jobs.recv().await {
            // Other clients that are ready to run get their requests into the same write.
            tokio::task::yield_now().await;
            let mut next = Some(first);
            while let Some((frame, waiter)) = next {
                if waiter.is_closed() {
                    // Its client has been told that the request timed out, so it is best not run late.
                    next = jobs.try_recv().ok();
                    continue;
                }
                id += 1;
                {
                    let mut waiters = in_flight.waiters.lock();
                    if waiters.is_empty() {
                        in_flight.heard_ms.store(peering.clock.clock_ms(), Relaxed);
                    }
                    waiters.insert(id, waiter);
                }
                writer.feed(|out| out.extend_from_slice(&id.to_be_bytes()), &frame).await?;
                next = jobs.try_recv().ok();
            }
            writer.flush().await?;
        }
        Ok(())
    };
    let receive = async {
        loop {
            let (id, delivery) = forward::decode_answer(reader.next().await?).ok_or(io::ErrorKind::InvalidData)?;
            in_flight.heard_ms.store(peering.clock.clock_ms(), Relaxed);
            in_flight.waiters.lock().remove(&id).and_then(|waiter| waiter.send(delivery).ok());
        }
    };
    tokio::select! {
        outcome = send => outcome,
        outcome = receive => outcome,
    }
}

/// Ends when the link should.
async fn watchdog(peering: &Peering, peer: Incarnation, in_flight: &InFlight) -> io::Error {
    loop {
        tokio::time::sleep(WATCHDOG_INTERVAL).await;
        let is_due = !in_flight.waiters.lock().is_empty();
        let overdue_ms = is_due.then(|| peering.clock.clock_ms().saturating_sub(in_flight.heard_ms.load(Relaxed)));
        match link::judge(&peering.node.snapshot(), peer, overdue_ms) {
            Ok(()) => {}
            Err(Breach::Gone) => return io::Error::other("the peer no longer serves"),
            Err(Breach::Silent) => return io::ErrorKind::TimedOut.into(),
        }
    }
}
