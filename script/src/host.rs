//! What a script is given, and what it asks of the program that runs it.

use std::time::Duration;

/// The program that runs a script's commands.
pub trait Host {
    /// Runs one command and appends its RESP reply, which may be an error. `words` is never empty.
    fn call(&mut self, words: &[&[u8]], resp3: bool, reply: &mut Vec<u8>) -> Result<(), Halt>;

    /// Whether there is a command of this name.
    fn knows(&self, command: &[u8]) -> bool;

    /// Takes a line from `redis.log`. Levels go from 0 (debug) to 3 (warning).
    fn log(&mut self, level: u8, message: &[u8]);
}

/// The host's order to end the script at once. The script cannot catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Halt;

/// What one run of a script may use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Processor time, with that of the script's commands.
    pub time: Duration,
    /// Memory for Lua values, beyond the keys and arguments. Garbage does not count, and may take as much again. It also
    /// bounds each command and the reply.
    pub memory_bytes: usize,
    /// Called once, on the script's thread, if it runs for more than a millisecond.
    pub on_long_run: Option<fn()>,
}

/// The input to one run of a script.
#[derive(Clone, Copy, Debug)]
pub struct Invocation<'a> {
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// Whether the client reads RESP3.
    pub resp3: bool,
    /// Runs with the same seed draw the same numbers from `math.random`.
    pub seed: u32,
    pub limits: Limits,
}

/// Why a script was ended from outside. It has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    #[error("it ran out of time")]
    Time,
    #[error("it ran out of memory")]
    Memory,
    #[error("the host halted it")]
    Halted,
    #[error("the interpreter failed")]
    Fault,
}
