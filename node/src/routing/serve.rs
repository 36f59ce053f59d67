//! A primary's end of a [call](super::call): it answers from its records, waits for locked keys, and runs the requests.

use ringcache_topology::Position;

use super::{
    Attempt, Commit, Executor, Mode, Obstacle, Router, Style, across,
    executor::{Job, execute_job},
    forward::{self, Answer, Delivery},
    replicas,
    turns::Ticket,
};
use crate::{
    clients::Port,
    commands::{Batch, KeyUse, Request},
    log::{
        Rejection,
        notes::{self, CallId},
    },
    state::Node,
    tracking::ScriptReads,
};

/// What has come of running some requests.
pub struct Ran {
    pub answer: Answer,
    pub commit: Commit,
}

impl Ran {
    pub(super) fn refusal(obstacle: Obstacle) -> Self {
        Self { answer: Answer::refusal(obstacle), commit: Commit::Done(None) }
    }

    /// Waits until the answer may be sent.
    pub async fn settle(self, router: &Router) -> Delivery {
        self.commit.settle(router, self.answer).await
    }
}

/// The requests that another node has sent.
pub struct Frame {
    pub id: u64,
    mode: Mode,
    room_bytes: usize,
    batch: Batch,
}

impl Frame {
    /// `None` if the frame is malformed.
    pub fn decode(node: &Node, bytes: impl Into<Vec<u8>>) -> Option<Self> {
        let (id, mode, room_bytes, batch) = forward::decode_within(bytes.into(), &node.store)?;
        Some(Self { id, mode, room_bytes: room_bytes.unwrap_or(0), batch })
    }

    pub fn is_repeat(&self) -> bool {
        self.mode.attempt.is_some_and(|attempt| attempt.number > 0)
    }

    /// Whether running it may occupy a thread for long: it has a script, or could have to wait for one that is running.
    pub fn may_be_slow(&self, node: &Node) -> bool {
        node.scripts.are_running() || self.batch.commands(0..self.batch.len()).any(|command| command.is_script())
    }

    pub async fn run(self, router: &Router) -> Ran {
        run(router, &self.batch.iter().collect::<Vec<_>>(), self.mode, Port::Plain, self.room_bytes).await
    }
}

/// Runs as many of the requests as this node serves. A room of zero is no limit.
///
/// Here and in a call, what is seldom needed is boxed. A future is as large as its largest branch, and is moved whole.
pub async fn run(router: &Router, requests: &[Request<'_>], mode: Mode, port: Port, room_bytes: usize) -> Ran {
    let room_bytes = if room_bytes == 0 { usize::MAX } else { room_bytes };
    let job = Job { requests, first_index: 0, mode, port, room_bytes, holder: None };
    match (mode.style, mode.attempt) {
        (Style::Step(work, step), _) => Box::pin(across::take_part(router, requests, mode, work, step)).await,
        (_, None) if let Some(floor) = mode.floor => replicas::serve(router, job, floor).await,
        (_, None) => run_in_turn(router, job).await,
        (_, Some(attempt)) => match Running::begin(router, mode, attempt) {
            Err(obstacle) => Ran::refusal(obstacle),
            Ok(_running) if attempt.number == 0 => run_in_turn(router, job).await,
            Ok(running) => Box::pin(run_repeat(router, job, &running.recorded)).await,
        },
    }
}

/// The one attempt at a call that may run on this node now.
struct Running<'n> {
    node: &'n Node,
    call: CallId,
    /// The replies of earlier attempts.
    recorded: Vec<u8>,
}

impl<'n> Running<'n> {
    fn begin(router: &'n Router, mode: Mode, attempt: Attempt) -> Result<Self, Obstacle> {
        let (node, view, call) = (&*router.node, router.node.view(), attempt.call);
        view.led_shard().filter(|shard| shard.term == mode.term).ok_or(Obstacle::NotServed)?;
        if attempt.number > 0 && !node.holds_lease(&view, router.host.now().clock_ms) {
            return Err(Obstacle::NoLease);
        }
        let mut log = node.log.lock();
        let recorded = match log.notebook.records.begin(call, attempt.number) {
            Ok(recorded) => recorded,
            Err(Rejection::Forgotten) if attempt.number > 0 => return Err(Obstacle::Forgotten),
            Err(_) => return Err(Obstacle::Held),
        };
        let has_unrecorded = |offset| log.history.goes_past(Position { term: attempt.first_term, offset }, log.end());
        let may_have_run =
            || !log.history.reaches_back_to(attempt.first_term) || attempt.unrecorded_after.is_some_and(has_unrecorded);
        if attempt.number > 0 && recorded.is_empty() && may_have_run() {
            log.notebook.records.end(call);
            return Err(Obstacle::Forgotten);
        }
        Ok(Self { node, call, recorded })
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.node.log.lock().notebook.records.end(self.call);
    }
}

/// Answers the requests up to the last that has a record, and runs those after it.
async fn run_repeat(router: &Router, job: Job<'_>, recorded: &[u8]) -> Ran {
    let mut replies: Vec<&[u8]> = Vec::new();
    for (index, reply) in notes::replies(recorded).filter(|&(index, _)| index < job.requests.len()) {
        replies.resize(replies.len().max(index + 1), &[]);
        replies[index] = reply;
    }
    let rest = Job { requests: &job.requests[replies.len()..], first_index: replies.len(), ..job };
    let Ran { answer, commit } = match rest.requests {
        [] => Ran { answer: Answer::default(), commit: Commit::Done(None) },
        _ => run_in_turn(router, rest).await,
    };
    let new_replies: Vec<_> = answer.replies().collect();
    let Answer { replies, ends, .. } =
        Answer::of(replies.into_iter().chain(new_replies.iter().map(|reply| &reply[..])));
    // The records do not say what was read.
    let is_unknown = job.mode.reports_reads && rest.first_index > 0;
    let script_reads = if is_unknown { ScriptReads::UNKNOWN } else { answer.script_reads.clone() };
    let answer = Answer { replies, ends, script_reads, ..answer };
    if commit != Commit::Done(None) {
        return Ran { answer, commit };
    }
    // Both a record and the lack of one must outlive this primary, as a write does.
    let (node, view) = (&*router.node, router.node.view());
    let mut executor = Executor::new(node, &view, job.mode.protocol, 0, router.host.now());
    match executor.admit_in_term(job.mode.term, true) {
        Ok(()) => Ran { answer, commit: executor.finish(|| router.host.clock_ms()) },
        Err(obstacle) => Ran::refusal(obstacle),
    }
}

async fn run_in_turn(router: &Router, job: Job<'_>) -> Ran {
    let (node, host, leads) = (&*router.node, &router.host, job.mode.style == Style::Lead);
    if leads && across::must_lead(node, job.requests) {
        return Box::pin(across::lead(router, job)).await;
    }
    let lists_keys = || job.requests.iter().any(|request| request.command.key_use == KeyUse::List);
    if node.locks.any()
        && lists_keys()
        && let Err(obstacle) = Box::pin(router.await_prepared_parts()).await
    {
        return Ran::refusal(obstacle);
    }
    let mut ticket: Option<Ticket> = None;
    loop {
        let job = Job { holder: ticket.as_ref().map(|ticket| ticket.work), ..job };
        let (ran, blocker) = execute_job(node, job, host.now(), || host.clock_ms());
        if !ran.answer.ends.is_empty() {
            return ran;
        }
        match (ran.answer.obstacle, blocker) {
            (Some(Obstacle::OtherShard), _) | (_, Some(_)) if leads => {
                return Box::pin(across::lead(router, job)).await;
            }
            (_, Some(place)) if Box::pin(ticket.get_or_insert_with(|| Ticket::new(router)).wait_for(place)).await => {}
            _ => return ran,
        }
    }
}
