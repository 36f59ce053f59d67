//! The commands that a script calls.

use std::cell::Cell;

use ringcache_script::{Halt, Host};

use super::{Interruption, Reach, Work};
use crate::{
    budget::Room,
    commands::{
        Action, Batch, CommandError, Context, Flow, Origin, Request, ScriptHandler, Whole,
        in_script::{self, ScriptConnection},
        monitor, quoted, table,
    },
    resp::{Protocol, Reply},
    state::Node,
    users::Limited,
};

pub const NOT_ALLOWED: CommandError = CommandError::fixed("ERR This Redis command is not allowed from script");
const WRONG_ARITY: CommandError = CommandError::fixed("ERR Wrong number of args calling Redis command from script");
const READ_ONLY: CommandError = CommandError::fixed("ERR Write commands are not allowed from read-only scripts.");
/// A script that logs in a loop must not fill the node's log.
const MAX_LOG_LINES: usize = 100;

/// A buffer that has grown beyond this is not kept for the thread's next script.
const KEPT_BATCH_BYTES: usize = 8 << 10;

thread_local! {
    static SPARE_BATCH: Cell<Option<Batch>> = const { Cell::new(None) };
}

/// The host of one script.
pub struct Calls<'w, 'k, 'a, 't, 'n> {
    work: &'w mut Work<'k>,
    cx: &'w mut Context<'a, 't, 'n>,
    reach: &'w mut dyn Reach,
    /// Kept for its memory. Its database is the script's, which `SELECT` changes until the script ends.
    batch: Batch,
    read_only: bool,
    log: ScriptLog,
    interruption: Option<Interruption>,
}

impl<'w, 'k, 'a, 't, 'n> Calls<'w, 'k, 'a, 't, 'n> {
    pub fn new(
        work: &'w mut Work<'k>,
        cx: &'w mut Context<'a, 't, 'n>,
        reach: &'w mut dyn Reach,
        database: u8,
        read_only: bool,
    ) -> Self {
        let mut batch = SPARE_BATCH.take().unwrap_or_default();
        batch.database = database;
        Self { work, cx, reach, batch, read_only, log: ScriptLog::default(), interruption: None }
    }

    /// Gives the reason if the script was halted.
    pub fn finish(self) -> Option<Interruption> {
        SPARE_BATCH.set(Some(self.batch).filter(|batch| batch.allocated_bytes() <= KEPT_BATCH_BYTES));
        self.interruption
    }
}

impl Host for Calls<'_, '_, '_, '_, '_> {
    fn call(&mut self, words: &[&[u8]], resp3: bool, out: &mut Vec<u8>) -> Result<(), Halt> {
        let Self { work, reach, batch, read_only, .. } = self;
        let Context { node: facilities, default_deadline, clock_ms, .. } = *self.cx;
        let node = work.node;
        batch.drop_requests();
        batch.bytes.clear();
        batch.push(words.iter().copied(), &node.store, Origin::Client);
        let (request, mut database) = (batch.get(0), batch.database);
        if node.messages.is_monitored() {
            monitor::report(node, self.cx.txn.now_ms() * 1000, "lua", request);
        }

        let mut room = Room::fixed(work.limits.memory_bytes);
        let reply = Reply::new(out, if resp3 { Protocol::Resp3 } else { Protocol::Resp2 }).within(Some(&mut room));
        let cx = &mut Context { node: facilities, txn: &mut *self.cx.txn, reply, default_deadline, clock_ms };
        let (mut ran, mut outcome) = (Ok(()), Ok(()));
        let unix_ms = cx.txn.now_ms();
        match callee(node, &work.user, request, *read_only, || unix_ms) {
            Err(error) => outcome = Err(error),
            Ok(Callee::Keys) => ran = work.run(cx, *reach, request),
            Ok(Callee::Connection(_)) if let Err(wait) = work.check_ready(request, clock_ms) => ran = Err(wait),
            Ok(Callee::Connection(handler)) => {
                let mut connection =
                    ScriptConnection { database: &mut database, unix_micros: &mut work.unix_micros, user: &work.user };
                outcome = reach.admit(request).and_then(|()| handler(cx, &mut connection, request));
            }
        }
        if let Err(error) = outcome {
            cx.reply.error(&error.0);
        }
        batch.database = database;
        if room.take_missing() > 0 {
            ran = Err(work.describe(ringcache_script::Stop::Memory));
        }
        ran.map_err(|interruption| {
            self.interruption = Some(interruption);
            Halt
        })
    }

    fn knows(&self, command: &[u8]) -> bool {
        table::find(command).is_some()
    }

    fn log(&mut self, level: u8, message: &[u8]) {
        self.log.write(level, message);
    }
}

/// What a command that a script calls works on.
pub enum Callee {
    Keys,
    Connection(ScriptHandler),
}

/// Fails with the reply to a command that the script may not call.
#[inline]
pub fn callee(
    node: &Node,
    user: &Limited,
    request: Request<'_>,
    read_only: bool,
    unix_ms: impl FnOnce() -> u64,
) -> Result<Callee, CommandError> {
    if let Some(user) = user
        && let Err(denial) = user.check(request)
    {
        node.users.note_denial(user, &denial, "lua", format!("user={}", user.name), unix_ms());
        return Err(CommandError::new(format!("ERR ACL failure in script: {}", denial.message(&user.name))));
    }
    match request.command.action {
        Action::Refuse(refusal) => Err(in_a_script(refusal(request), request)),
        Action::Script(_) | Action::Whole(Whole::Scripts) => Err(NOT_ALLOWED),
        _ if read_only && request.command.writes() => Err(READ_ONLY),
        Action::Data(_) | Action::SortByKeys | Action::Whole(_) => Ok(Callee::Keys),
        Action::Connection(_, Some(handler)) => Ok(Callee::Connection(handler)),
        Action::Flow(Flow::Wait) => Ok(Callee::Connection(in_script::wait)),
        Action::Connection(_, None) | Action::AllNodes(_) | Action::Flow(_) => Err(NOT_ALLOWED),
    }
}

/// Takes the lines that one script logs.
#[derive(Default)]
pub struct ScriptLog {
    lines: usize,
}

impl ScriptLog {
    pub fn write(&mut self, level: u8, message: &[u8]) {
        self.lines += 1;
        let line = String::from_utf8_lossy(message);
        match level {
            _ if self.lines > MAX_LOG_LINES => {}
            0 | 1 => tracing::debug!(?line, "a script logged"),
            2 => tracing::info!(?line, "a script logged"),
            _ => tracing::warn!(?line, "a script logged"),
        }
    }
}

/// Redis has other words for these mistakes when a script makes them.
fn in_a_script(error: CommandError, request: Request<'_>) -> CommandError {
    match &*error.0 {
        text if text.starts_with("ERR unknown command") => {
            CommandError::new(format!("ERR Unknown Redis command called from script: '{}'", quoted(request.arg(0))))
        }
        text if text.starts_with("ERR wrong number of arguments") => WRONG_ARITY,
        _ => error,
    }
}
