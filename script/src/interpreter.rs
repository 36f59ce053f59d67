//! Each thread's interpreter, and one run of a script in it.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    time::Duration,
};

use foldhash::HashMap;
use mlua::{Error, Function, Result, Table, Value};

use crate::{
    Digest, Host, InvalidScript, Invocation, Limits, Script, Stop,
    compile::compile,
    library::redis,
    raise::{self, Position},
    reply_from_lua::{ReplyWriter, write_line},
    running::inside_script,
    sandbox::Sandbox,
};

/// When either is passed, the thread forgets its compiled scripts.
const MAX_COMPILED_SCRIPTS: usize = 1024;
const MAX_COMPILED_SOURCE_BYTES: usize = 2 << 20;
/// An interpreter that holds more than this between runs, garbage aside, is replaced.
const MAX_IDLE_BYTES: usize = 8 << 20;
/// Every thread has an interpreter, so each may keep only a little garbage between runs.
const MAX_IDLE_GARBAGE_BYTES: usize = 512 << 10;
/// What Lua needs for a string in an array, beyond its bytes.
const BYTES_PER_WORD: usize = 64;

thread_local! {
    static INTERPRETER: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

/// Runs a script and appends its RESP reply, which may be an error. Gives the processor time that it took.
/// After a [`Stop`], nothing has been appended.
pub fn run(
    script: &Script,
    invocation: Invocation<'_>,
    host: &mut dyn Host,
    out: &mut Vec<u8>,
) -> std::result::Result<Duration, Stop> {
    let start = out.len();
    let timed = |it: &mut Interpreter| it.run(script, invocation, host, out).map(|()| it.sandbox.meter.used());
    with_interpreter(timed).inspect_err(|_| out.truncate(start))
}

/// Finds out whether a script compiles.
pub fn check(script: &Script) -> std::result::Result<(), InvalidScript> {
    let compiled = with_interpreter(|interpreter| {
        let Sandbox { lua, meter, .. } = &interpreter.sandbox;
        meter.start(lua, Limits { time: Duration::MAX, memory_bytes: 64 << 20, on_long_run: None }, 0)?;
        Ok(interpreter.function(script)?.map(drop))
    });
    compiled.unwrap_or_else(|stop| Err(InvalidScript(format!("Error compiling script (new function): {stop}"))))
}

/// An interpreter that has failed in any way is not used again.
fn with_interpreter<T>(work: impl FnOnce(&mut Interpreter) -> Result<T>) -> std::result::Result<T, Stop> {
    let attempt = AssertUnwindSafe(|| {
        let mut interpreter = INTERPRETER.take().map_or_else(Interpreter::new, Ok).map_err(|_| Stop::Fault)?;
        let result = work(&mut interpreter);
        let result = match (interpreter.sandbox.meter.stopped(), result) {
            (Some(stop), _) => Err(stop),
            (None, Ok(value)) => Ok(value),
            (None, Err(Error::MemoryError(_))) => Err(Stop::Memory),
            (None, Err(_)) => Err(Stop::Fault),
        };
        if matches!(result, Ok(_) | Err(Stop::Halted)) && interpreter.shrink() {
            INTERPRETER.set(Some(interpreter));
        }
        result
    });
    inside_script(|| catch_unwind(attempt).unwrap_or(Err(Stop::Fault)))
}

struct Interpreter {
    /// Indices into `functions`. mlua can hold only a few thousand references, and commands need them for arguments.
    compiled: HashMap<Digest, usize>,
    compiled_source_bytes: usize,
    /// What Lua held after the last collection between runs.
    live_bytes: usize,
    functions: Table,
    /// Notes in `failed_at` where an error was raised, while the stack still shows it.
    handler: Function,
    failed_at: Rc<Cell<Option<Position>>>,
    sandbox: Sandbox,
}

impl Interpreter {
    fn new() -> Result<Box<Self>> {
        let (sandbox, failed_at) = (Sandbox::new()?, Rc::new(Cell::new(None)));
        let noted = Rc::clone(&failed_at);
        let handler = sandbox.lua.create_function(move |lua, error: Value| {
            noted.set(Position::innermost(lua));
            Ok(error)
        })?;
        let functions = sandbox.lua.create_table()?;
        Ok(Box::new(Self {
            compiled: HashMap::default(),
            compiled_source_bytes: 0,
            live_bytes: 0,
            functions,
            handler,
            failed_at,
            sandbox,
        }))
    }

    /// Drops what a large run has left. Returns whether the interpreter is small enough to keep.
    fn shrink(&mut self) -> bool {
        let Sandbox { lua, globals, .. } = &self.sandbox;
        if lua.used_memory() <= self.live_bytes + MAX_IDLE_GARBAGE_BYTES {
            return true;
        }
        let collected = globals.raw_set("KEYS", false).and(globals.raw_set("ARGV", false)).and(lua.gc_collect());
        self.live_bytes = lua.used_memory();
        collected.is_ok() && self.live_bytes <= MAX_IDLE_BYTES
    }

    fn function(&mut self, script: &Script) -> Result<std::result::Result<Function, InvalidScript>> {
        if let Some(&index) = self.compiled.get(&script.digest()) {
            return self.functions.raw_get(index).map(Ok);
        }
        let Sandbox { lua, environment, .. } = &self.sandbox;
        let function = match compile(lua, script.body(), "@user_script", environment)? {
            Ok(function) => function,
            Err(message) => return Ok(Err(InvalidScript(format!("Error compiling script (new function): {message}")))),
        };
        if self.compiled.len() >= MAX_COMPILED_SCRIPTS || self.compiled_source_bytes > MAX_COMPILED_SOURCE_BYTES {
            (self.functions, self.compiled_source_bytes) = (lua.create_table()?, 0);
            self.compiled.clear();
        }
        let index = self.compiled.len() + 1;
        self.functions.raw_set(index, &function)?;
        self.compiled.insert(script.digest(), index);
        self.compiled_source_bytes += script.source().len();
        Ok(Ok(function))
    }

    fn run(&mut self, script: &Script, input: Invocation<'_>, host: &mut dyn Host, out: &mut Vec<u8>) -> Result<()> {
        let input_bytes = input.keys.iter().chain(input.arguments).map(|word| word.len() + BYTES_PER_WORD).sum();
        self.sandbox.meter.start(&self.sandbox.lua, input.limits, input_bytes)?;
        let function = match self.function(script)? {
            Ok(function) => function,
            Err(invalid) => {
                write_line(out, b'-', invalid.to_string().as_bytes());
                return Ok(());
            }
        };
        let Sandbox { lua, meter, state, start, .. } = &self.sandbox;
        state.reset(input.seed);
        self.failed_at.set(None);
        let list = |words: &[&[u8]]| -> Result<Table> {
            let list = lua.create_table_with_capacity(words.len(), 0)?;
            for (index, word) in words.iter().enumerate() {
                meter.spend(64)?;
                list.raw_set(index + 1, lua.create_string(word)?)?;
            }
            Ok(list)
        };
        let (keys, arguments) =
            meter.allocating(lua, input_bytes, || Ok((list(input.keys)?, list(input.arguments)?)))?;
        let (ok, value): (bool, Value) =
            redis::with_host(host, || start.call((function, &self.handler, keys, arguments)))?;
        if ok {
            let start = out.len();
            return ReplyWriter { meter, out, start, resp3: input.resp3, booleans: state.resp3.get() }.write(&value, 0);
        }
        let position = self.failed_at.take();
        let mut text = self.describe(raise::caught(lua, meter, value, position.as_ref())?)?;
        text.extend(format!(" script: {}", script.digest()).bytes());
        text.extend(position.map_or(".".into(), |it| format!(", on {}:{}.", it.source, it.line)).bytes());
        write_line(out, b'-', &text);
        Ok(())
    }

    /// The text of an error that the script did not catch.
    fn describe(&self, error: Value) -> Result<Vec<u8>> {
        let lua = &self.sandbox.lua;
        Ok(match error {
            Value::Table(table) => match lua.coerce_string(table.raw_get("err")?)? {
                Some(text) => text.as_bytes().to_vec(),
                None => b"ERR unknown error".into(),
            },
            other => match lua.coerce_string(other.clone())? {
                Some(text) => [b"ERR ", &text.as_bytes()[..]].concat(),
                None => format!("ERR {}", other.to_string()?).into(),
            },
        })
    }
}
