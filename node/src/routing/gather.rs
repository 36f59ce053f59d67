//! Commands that span shards: how each is cut into requests, and how their replies become one.

use std::ops::Range;

use foldhash::HashSet;
use ringcache_store::Deadline;
use ringcache_topology::SlotSet;

use super::{
    AtomicWork, Failure, Output, RequestDeadline, Requester, Router, Scatter, Written,
    paging::{self, scope},
    script_cache,
};
use crate::{
    commands::{
        Action, Batch, CommandError, Context, FLUSH_STEP_KEYS, KeyCursor, Keys, Merge, Outcome, Request, ScanOptions,
        Scanned, Whole, internal,
    },
    limits::MAX_REPLY_BYTES,
    resp::{Reply, Value},
    scripting::NO_SCRIPT,
    users::{Limited, may_read},
};

/// Outside a transaction, `KEYS` and `FLUSHDB` go in steps of this size so that other clients run in between.
const KEYS_STEP_ENTRIES: usize = 4096;
const FLUSH_STEP_SLOTS: usize = 32;

enum Shape {
    Verbatim,
    Merged(Merge),
    /// The command needed no shard, and this is its reply.
    Answered(Vec<u8>),
    Scan,
    Keys,
    /// The number picks one of the shards' keys.
    Random(u64),
}

/// The requests of a [`Scatter`] that stand for one command.
pub struct Gather {
    requests: Range<usize>,
    shape: Shape,
    /// Who is shown the keys that a listing finds, and their database.
    reader: (Limited, u8),
}

fn add_flush(router: &Router, scatter: &mut Scatter, request: Request<'_>, slots: SlotSet, in_steps: bool) -> Outcome {
    // Either way, the keys are gone when the reply comes.
    if request.words() > 2 || request.words() == 2 && !matches!(request.keyword(1).as_bytes(), b"SYNC" | b"ASYNC") {
        return Err(CommandError::SYNTAX);
    }
    if paging::has_collections(router) {
        let all_databases = matches!(request.command.action, Action::Whole(Whole::FlushAll));
        let flags = [all_databases, in_steps].map(|set| if set { &b"1"[..] } else { b"0" });
        scatter.add_for_slots(router, internal::FLUSH, slots, &flags);
    } else {
        scatter.add_for_slots(router, internal::CLEAR, slots, &[]);
    }
    Ok(())
}

/// Runs a data command that has turned out to name no key, as when its count of keys is wrong.
fn answer_without_keys(router: &Router, request: Request<'_>, who: Requester) -> Result<Vec<u8>, CommandError> {
    let Action::Data(handler) = request.command.action else { return Err(CommandError::SYNTAX) };
    let (node, now, mut out) = (&*router.node, router.host.now(), Vec::new());
    let (mut session, reply) = (node.replica_session(now), Reply::new(&mut out, who.protocol));
    let txn = &mut session.lock([]);
    handler(
        &mut Context { node: node.into(), txn, reply, default_deadline: Deadline::NEVER, clock_ms: now.clock_ms },
        request,
    )?;
    Ok(out)
}

impl Gather {
    /// Adds a data command or a command about the whole cache to `scatter`.
    pub fn plan<'a>(
        router: &Router,
        request: Request<'a>,
        who: Requester,
        scatter: &mut Scatter<'a>,
    ) -> Result<Self, CommandError> {
        request.check_pairs()?;
        let start = scatter.requests();
        scatter.select(request.database);
        let mut everywhere = |name, shape| {
            scatter.add_for_slots(router, name, scope(router, who, 0), &[]);
            shape
        };
        let shape = match (request.command.action, request.command.keys) {
            (Action::Whole(Whole::Size), _) => everywhere(internal::COUNT, Shape::Merged(Merge::Sum)),
            (Action::Whole(Whole::RandomKey), _) => {
                everywhere(internal::RANDOM, Shape::Random(router.node.chance.draw()))
            }
            (Action::Whole(Whole::FlushDatabase | Whole::FlushAll), _) => {
                add_flush(router, scatter, request, scope(router, who, 0), false).map(|()| Shape::Merged(Merge::Ok))?
            }
            (Action::Whole(Whole::Keys), _) => {
                let options = ScanOptions::matching(request.arg(1), i64::MAX as usize);
                paging::ask(router, scatter, who, KeyCursor::default(), &options).map(|()| Shape::Keys)?
            }
            (Action::Whole(Whole::Scan), _) => {
                let from = KeyCursor(ScanOptions::cursor(request.arg(1))?);
                paging::ask(router, scatter, who, from, &ScanOptions::parse(request, Scanned::Keys, 2)?)
                    .map(|()| Shape::Scan)?
            }
            (_, Keys::Many { step, merge: Some(merge) }) => {
                let groups = || (1..request.words()).step_by(step.into());
                for at in groups().filter(|_| step == 2) {
                    router.node.store.admits(request.arg(at).len(), request.arg(at + 1).len())?;
                }
                for at in groups() {
                    scatter.add_part(request, at..at + usize::from(step));
                }
                Shape::Merged(merge)
            }
            (Action::Data(_), _) if request.slots().next().is_none() => {
                Shape::Answered(answer_without_keys(router, request, who)?)
            }
            _ => {
                scatter.add_request(request);
                Shape::Verbatim
            }
        };
        let user =
            if matches!(request.command.action, Action::Whole(_)) { router.node.users.by_id(who.user) } else { None };
        Ok(Self { requests: start..scatter.requests(), shape, reader: (user, request.database) })
    }

    /// Writes the command's reply, once `scatter` has run.
    pub fn finish(&self, scatter: &Scatter, reply: &mut Reply<'_>) {
        let replies = scatter.replies(self.requests.clone());
        if let Some(error) = replies.clone().find(|piece| piece.starts_with(b"-")) {
            let writes = self.requests.clone().any(|at| scatter.request(at).command.writes());
            let may_have_run = |piece: &[u8]| !piece.starts_with(b"-") || piece.starts_with(b"-UNCERTAIN");
            match writes && replies.clone().any(may_have_run) {
                true => reply.error(&partly_applied(error).0),
                false => reply.raw(error),
            };
            return;
        }
        if reply.out.len() + replies.clone().map(<[u8]>::len).sum::<usize>() > MAX_REPLY_BYTES {
            reply.error(&CommandError::REPLY_TOO_BIG.0);
            return;
        }
        let values = replies.clone().filter_map(Value::of);
        let is_readable = |key: &&[u8]| may_read(&self.reader.0, self.reader.1, key);
        match &self.shape {
            Shape::Answered(answer) => reply.raw(answer),
            Shape::Verbatim => replies.fold(reply, Reply::raw),
            Shape::Merged(Merge::Ok) => reply.ok(),
            Shape::Merged(Merge::Sum) => reply.integer(values.filter_map(|value| value.integer()).sum::<i64>()),
            Shape::Merged(Merge::List) => replies
                .filter_map(|piece| piece.strip_prefix(b"*1\r\n"))
                .fold(reply.array(self.requests.len()), Reply::raw),
            Shape::Random(pick) => {
                let keys: Vec<&[u8]> = values.flat_map(Value::into_bulks).filter(is_readable).collect();
                reply.optional(keys.get(*pick as usize % keys.len().max(1)).copied())
            }
            Shape::Keys => reply.bulks(&paging::merge(values).1.into_iter().filter(is_readable).collect::<Vec<_>>()),
            Shape::Scan => {
                let (next, mut keys) = paging::merge(values);
                keys.retain(is_readable);
                keys.iter().fold(reply.page(next.unwrap_or_default().0, keys.len()), Reply::bulk)
            }
        };
    }
}

/// The error of a write that some shards have run and another has answered with this error.
fn partly_applied(error: &[u8]) -> CommandError {
    let text = String::from_utf8_lossy(error.strip_prefix(b"-").unwrap_or(error).trim_ascii_end());
    match text.split_once(' ') {
        Some(("UNCERTAIN", _)) | None => CommandError::UNKNOWN_OUTCOME,
        Some((code, _)) => {
            CommandError::new(format!("UNCERTAIN The command was applied to some keys only; a shard said {code}"))
        }
    }
}

/// Some of a database's keys.
pub struct ScanPage {
    /// `None` at the end.
    pub next: Option<KeyCursor>,
    pub keys: Vec<Vec<u8>>,
}

pub async fn scan_page(
    router: &Router,
    who: Requester,
    database: u8,
    from: KeyCursor,
    options: &ScanOptions<'_>,
) -> Result<ScanPage, CommandError> {
    let mut scatter = Scatter::default();
    scatter.select(database);
    paging::ask(router, &mut scatter, who, from, options)?;
    run_step(router, &mut scatter, who, &mut Written::default()).await?;
    let (next, keys) = paging::merge(scatter.replies(0..1).filter_map(Value::of));
    let user = router.node.users.by_id(who.user);
    Ok(ScanPage { next, keys: keys.into_iter().filter(|key| may_read(&user, database, key)).map(Vec::from).collect() })
}

async fn run_step(router: &Router, scatter: &mut Scatter<'_>, who: Requester, written: &mut Written) -> Outcome {
    router.host.yield_now().await;
    router.node.store.give_way();
    scatter.run(router, who, written).await.map_err(|_| CommandError::CROSS_SHARD)?;
    let error = scatter.replies(0..1).find_map(|reply| reply.strip_prefix(b"-"));
    error.map_or(Ok(()), |error| Err(CommandError::new(String::from_utf8_lossy(error.trim_ascii_end()).into())))
}

/// Runs one command that may span shards, outside a transaction, and appends its reply to `out`.
pub async fn spread(
    router: &Router,
    request: Request<'_>,
    who: Requester,
    written: &mut Written,
    deadline: &mut RequestDeadline,
    out: &mut Output,
) {
    let start = out.buffer.len();
    let outcome = match request.command.action {
        Action::Whole(Whole::FlushDatabase | Whole::FlushAll) => {
            flush(router, request, who, written, *deadline).await.map(|()| {
                Reply::new(&mut out.buffer, who.protocol).ok();
            })
        }
        Action::Whole(Whole::Keys) => keys(router, request, who, out).await,
        Action::Whole(Whole::Scripts) => {
            script_cache::command(router, request, deadline, &mut Reply::new(&mut out.buffer, who.protocol)).await
        }
        _ => run_alone(router, request, who, written, deadline, out).await,
    };
    if let Err(error) = outcome {
        out.buffer.truncate(start);
        Reply::new(&mut out.buffer, who.protocol).error(&error.0);
    }
    out.settle(&router.node.budget, start);
}

async fn run_alone(
    router: &Router,
    request: Request<'_>,
    who: Requester,
    written: &mut Written,
    deadline: &mut RequestDeadline,
    out: &mut Output,
) -> Outcome {
    let (account, mut spelled) = (&out.account().clone(), Batch::default());
    loop {
        let requests = &[spelled.iter().next().unwrap_or(request)];
        match (AtomicWork { requests, watched: &[], who, account }).run(router, written, deadline).await {
            Ok(results) => {
                out.reserve(results.bytes()).await;
                results.write(0, &mut Reply::new(&mut out.buffer, who.protocol));
                return Ok(());
            }
            Err(Failure::Error(error)) => return Err(error),
            Err(Failure::NoScript) if spelled.is_empty() => {}
            Err(Failure::NoScript | Failure::WatchBroken) => return Err(NO_SCRIPT),
        }
        script_cache::spell_out(router, request, &mut spelled, deadline).await?;
    }
}

/// Runs `FLUSHDB` or `FLUSHALL` in steps.
pub async fn flush(
    router: &Router,
    request: Request<'_>,
    who: Requester,
    written: &mut Written,
    deadline: RequestDeadline,
) -> Outcome {
    let mut applied = false;
    for slots in scope(router, who, 0).iter().collect::<Vec<_>>().chunks(FLUSH_STEP_SLOTS) {
        // The first step tells how many more are needed. The last takes all that is left, so that writers cannot keep
        // a flush going for ever.
        let mut steps = None;
        loop {
            let mut scatter = Scatter::default();
            scatter.deadline = deadline;
            scatter.select(request.database);
            add_flush(router, &mut scatter, request, slots.iter().copied().collect(), steps != Some(0))?;
            let outcome = run_step(router, &mut scatter, who, written).await;
            applied |= scatter.replies(0..1).any(|reply| !reply.starts_with(b"-"));
            outcome.map_err(|error| if applied { partly_applied(error.0.as_bytes()) } else { error })?;
            let left: i64 = scatter.replies(0..1).filter_map(|reply| Value::of(reply)?.integer()).sum();
            if left == 0 {
                break;
            }
            steps = Some(steps.map_or(2 * left as usize / FLUSH_STEP_KEYS, |steps: usize| steps.saturating_sub(1)));
        }
    }
    Ok(())
}

/// The keys go straight into `out`, and their count is put before them at the end.
async fn keys(router: &Router, request: Request<'_>, who: Requester, out: &mut Output) -> Outcome {
    let (start, max_bytes) = (out.buffer.len(), MAX_REPLY_BYTES.min(router.node.budget.client_limit_bytes()));
    let options = ScanOptions::matching(request.arg(1), KEYS_STEP_ENTRIES);
    let (mut next, mut count) = (Some(KeyCursor::default()), 0);
    // A failover makes a slot that is read in parts start again, and its keys must not be listed twice.
    let mut listed = HashSet::default();
    while let Some(from) = next {
        let mut page = scan_page(router, who, request.database, from, &options).await?;
        next = page.next;
        if from.is_inside_slot() || next.is_some_and(KeyCursor::is_inside_slot) {
            page.keys.retain(|key| listed.insert(key.clone()));
        }
        count += page.keys.len();
        out.reserve(page.keys.iter().map(|key| key.len() + 16).sum()).await;
        if page.keys.iter().fold(&mut Reply::new(&mut out.buffer, who.protocol), Reply::bulk).out.len() > max_bytes {
            return Err(CommandError::REPLY_TOO_BIG);
        }
    }
    out.buffer.splice(start..start, format!("*{count}\r\n").bytes());
    Ok(())
}
