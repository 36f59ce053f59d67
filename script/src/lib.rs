//! Runs Lua 5.1 scripts the way Redis 7.4 does, for any [`Host`] that can answer commands.
//!
//! A script is untrusted. It reaches no file, process or bytecode, it leaves nothing behind for the next script, and
//! it is stopped when it passes its [`Limits`]. Each thread has one interpreter, which keeps the scripts that it has
//! compiled.

#[cfg(panic = "abort")]
compile_error!("a script must not be able to end the process, so panics have to unwind");

mod arguments;
mod compile;
mod host;
mod interpreter;
mod library;
mod meter;
mod number;
mod outline;
mod raise;
mod reply_from_lua;
mod reply_to_lua;
mod running;
mod sandbox;
mod script;

pub use host::{Halt, Host, Invocation, Limits, Stop};
pub use interpreter::{check, run};
pub use outline::CommandCall;
pub use running::is_running;
pub use script::{Digest, InvalidScript, MAX_SCRIPT_BYTES, Script};
