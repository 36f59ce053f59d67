//! Runs a script as a part of work across shards. It pauses at each command, while that goes to its keys.

use bytes::Bytes;

use super::{Attempt, Setback};
use crate::{
    commands::{Batch, Origin, Request, in_script::ScriptConnection, monitor, table},
    resp::Protocol,
    routing::retry::error_reply,
    scripting::{Callee, Launch, ScriptLog, Work, callee, stopped},
    state::script_threads::{Input, Pause, Run, ScriptThread},
};

impl Attempt<'_> {
    pub async fn run_script(
        &mut self,
        work: &mut Work<'_>,
        thread: &mut ScriptThread<'_>,
        request: Request<'_>,
        protocol: Protocol,
    ) -> Result<Bytes, Setback> {
        let Launch { script, key_count, seed, limits, read_only } = match work.launch(request)? {
            Ok(launch) => launch,
            Err(error) => return Ok(error_reply(&error)),
        };
        self.uses_reserve |= script.allows_oom();
        let (words, resp3) = (request.args_from(3).map(Vec::from).collect(), protocol == Protocol::Resp3);
        let knows_command = |name: &[u8]| table::find(name).is_some();
        let mut input = Input::Begin(Run { script, words, key_count, resp3, seed, limits, knows_command });
        let (mut database, mut log) = (request.database, ScriptLog::default());
        // The script's own limit is on processor time, of which it uses none while it waits.
        let limit_ms = self.view.settings().request_timeout_ms() / 2;
        loop {
            input = match thread.resume(input, limits.on_long_run) {
                Pause::End(Ok((reply, time))) => {
                    work.add_time(time);
                    return Ok(reply.into());
                }
                Pause::End(Err(stop)) => return Err(work.describe(stop).into()),
                Pause::Log { level, line } => {
                    log.write(level, &line);
                    Input::Reply(Bytes::new())
                }
                Pause::Call { .. } if self.router.host.now().clock_ms > self.began_ms + limit_ms => {
                    return Err(stopped(&format!("it has waited {limit_ms} ms for other shards")).into());
                }
                Pause::Call { words, resp3 } => {
                    let mut batch = Batch::default();
                    batch.database = database;
                    batch.push(words.iter().map(Vec::as_slice), &self.router.node.store, Origin::Client);
                    work.check_ready(batch.get(0), self.began_ms)?;
                    if batch.get(0).command.writes() {
                        self.script_bytes += batch.bytes.len();
                        work.check_written(self.script_bytes)?;
                    }
                    let protocol = if resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
                    let connection = ScriptConnection {
                        database: &mut database,
                        unix_micros: &mut work.unix_micros,
                        user: &work.user,
                    };
                    let reply = self.serve_call(batch.get(0), read_only, connection, protocol).await?;
                    work.check_reply(batch.get(0), &reply)?;
                    Input::Reply(reply)
                }
            };
        }
    }

    async fn serve_call(
        &mut self,
        request: Request<'_>,
        read_only: bool,
        mut connection: ScriptConnection<'_>,
        protocol: Protocol,
    ) -> Result<Bytes, Setback> {
        let node = &self.router.node;
        if node.messages.is_monitored() {
            monitor::report(node, self.router.host.now().unix_ms * 1000, "lua", request);
        }
        match callee(node, &self.user, request, read_only, || self.router.host.now().unix_ms) {
            Err(error) => Ok(error_reply(&error)),
            Ok(Callee::Keys) => self.run_command(request, protocol).await,
            Ok(Callee::Connection(handler)) => {
                Ok(self.run_without_keys(protocol, |cx| handler(cx, &mut connection, request)))
            }
        }
    }
}
