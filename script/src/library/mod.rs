//! The libraries that Redis adds to Lua, and bounded versions of some of Lua's own functions.

mod bit;
mod json;
mod msgpack;
mod packing;
mod pattern;
mod random;
pub mod redis;
mod strings;

use std::{cell::Cell, rc::Rc};

use mlua::{Result, Table, Value};

use crate::arguments::Library;

/// The settings that a script can change. They last for one run.
#[derive(Default)]
pub struct RunState {
    /// Whether commands answer in RESP3.
    pub resp3: Cell<bool>,
    /// Kept from one command to the next for its memory.
    reply: Cell<Vec<u8>>,
    has_called: Cell<bool>,
    random: random::Generator,
    json: Rc<Cell<json::Settings>>,
}

impl RunState {
    pub fn reset(&self, seed: u32) {
        self.resp3.set(false);
        self.has_called.set(false);
        self.random.seed(seed);
        self.json.take();
    }
}

/// Gives the libraries by name, and adds to `native` what the sandbox's Lua code builds on.
pub fn build(native: &Library, state: &Rc<RunState>) -> Result<Table> {
    let (lua, libraries) = (native.lua, native.lua.create_table()?);
    let open = |name: &str, table: Table| libraries.raw_set(name, &table).map(|()| native.sibling(table));

    let string = open("string", lua.globals().raw_get("string")?)?;
    string.table.raw_set("dump", Value::Nil)?;
    strings::fill(&string, native)?;
    random::fill(&open("math", lua.globals().raw_get("math")?)?, state)?;
    redis::fill(&open("redis", lua.create_table()?)?, state)?;
    json::fill(&open("cjson", lua.create_table()?)?, &state.json)?;
    msgpack::fill(&open("cmsgpack", lua.create_table()?)?)?;
    packing::fill(&open("struct", lua.create_table()?)?)?;
    bit::fill(&open("bit", lua.create_table()?)?)?;
    open("os", lua.create_table()?)?.add("clock", |call| Ok(call.meter.elapsed().as_secs_f64()))?;
    Ok(libraries)
}
