//! Sets up an interpreter with the libraries that scripts may use, and no others.

use std::rc::Rc;

use mlua::{Function, HookTriggers, Lua, LuaOptions, Result, StdLib, Table, Value, VmState};

use crate::{
    arguments::{Call, Library},
    compile::compile,
    library::{self, RunState},
    meter::Meter,
    raise,
};

/// Few, because one instruction may copy or compare megabytes.
const INSTRUCTIONS_BETWEEN_CHECKS: u32 = 100;

/// A Lua state that is ready for untrusted code.
pub struct Sandbox {
    pub meter: Rc<Meter>,
    pub state: Rc<RunState>,
    /// The read-only view of the globals, which is every script's environment.
    pub environment: Table,
    /// The table behind that view.
    pub globals: Table,
    /// Takes a script, an error handler, `KEYS` and `ARGV`, and returns what Lua's own `xpcall` does.
    pub start: Function,
    pub lua: Lua,
}

impl Sandbox {
    pub fn new() -> Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let (meter, state) = (Rc::new(Meter::new()), Rc::new(RunState::default()));

        let native = Library { lua: &lua, meter: &meter, table: lua.create_table()? };
        native.add("check", |call| call.meter.check())?;
        native.add("caught", |call| raise::caught(call.lua, call.meter, call.value(1).clone(), None))?;
        native.add("compile", load_string)?;
        let libraries = library::build(&native, &state)?;
        let setup = lua.load(include_str!("sandbox.lua")).set_name(raise::SANDBOX);
        let (environment, globals, start) = setup.call((native.table, libraries))?;

        let hooked = Rc::clone(&meter);
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_BETWEEN_CHECKS), move |lua, _| {
            hooked.relieve(lua)?;
            hooked.check().map(|()| VmState::Continue)
        })?;
        Ok(Self { meter, state, environment, globals, start, lua })
    }
}

fn load_string(call: &Call) -> Result<(Option<Function>, Option<String>)> {
    call.meter.check()?;
    let source = call.string(1)?;
    let name = if call.value(2).is_nil() { source.clone() } else { call.string(2)? }.as_bytes();
    let name: Vec<u8> = name.iter().copied().take_while(|&byte| byte != 0).take(256).collect();
    let Value::Table(environment) = call.value(3) else { return Err(call.mistyped(3, "table")) };
    Ok(match compile(call.lua, &source.as_bytes(), &String::from_utf8_lossy(&name), environment)? {
        Ok(function) => (Some(function), None),
        Err(message) => (None, Some(message)),
    })
}
