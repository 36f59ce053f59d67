//! The arguments of a library function, checked with the rules and the words of Lua's own libraries.

use std::rc::Rc;

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::{meter::Meter, raise};

/// One call of a library function. Arguments are numbered from 1.
pub struct Call<'a> {
    pub lua: &'a Lua,
    pub meter: &'a Meter,
    pub values: MultiValue,
}

/// A table that is being filled with functions.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub meter: &'a Rc<Meter>,
    pub table: Table,
}

impl Library<'_> {
    /// Another library of the same interpreter.
    pub fn sibling(&self, table: Table) -> Self {
        Self { table, ..*self }
    }

    pub fn add<R: IntoLuaMulti>(&self, name: &str, function: impl Fn(&Call) -> Result<R> + 'static) -> Result<()> {
        let meter = Rc::clone(self.meter);
        let function = self.lua.create_function(move |lua, values| {
            // One instruction can call this on a very long string, so counting instructions is not enough.
            meter.spend(1024)?;
            meter.relieve(lua)?;
            function(&Call { lua, meter: &meter, values })
        })?;
        self.table.raw_set(name, function)
    }
}

impl Call<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn value(&self, index: usize) -> &Value {
        self.values.get(index - 1).unwrap_or(&Value::Nil)
    }

    pub fn error(&self, text: impl AsRef<[u8]>) -> Error {
        raise::message(self.lua, text)
    }

    pub fn bad(&self, index: usize, why: &str) -> Error {
        let named = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            (names.name.map(String::from), names.name_what == Some("method"))
        });
        let (name, is_method) = named.unwrap_or_default();
        let (name, index) = (name.as_deref().unwrap_or("?"), index.saturating_sub(is_method.into()));
        self.error(format!("bad argument #{index} to '{name}' ({why})"))
    }

    pub fn mistyped(&self, index: usize, expected: &str) -> Error {
        let found = self.values.get(index - 1).map_or("no value", type_name);
        self.bad(index, &format!("{expected} expected, got {found}"))
    }

    pub fn string(&self, index: usize) -> Result<LuaString> {
        self.lua.coerce_string(self.value(index).clone())?.ok_or_else(|| self.mistyped(index, "string"))
    }

    pub fn number(&self, index: usize) -> Result<f64> {
        match as_number(self.value(index)) {
            Some(number) => Ok(number),
            None => self.lua.coerce_number(self.value(index).clone())?.ok_or_else(|| self.mistyped(index, "number")),
        }
    }

    pub fn integer(&self, index: usize) -> Result<i64> {
        self.number(index).map(|number| number as i64)
    }

    pub fn integer_or(&self, index: usize, default: i64) -> Result<i64> {
        if self.value(index).is_nil() { Ok(default) } else { self.integer(index) }
    }
}

/// Lua 5.1 has one kind of number, which mlua presents as two.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// What Lua's `type` says.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

pub fn is_true(value: &Value) -> bool {
    !matches!(value, Value::Nil | Value::Boolean(false))
}
