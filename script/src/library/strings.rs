//! The functions of `string` whose time does not follow from the size of their result.

use std::ops::Range;

use mlua::{LuaString, MultiValue, Result, Value};

use super::pattern::Matcher;
use crate::{
    arguments::{Call, Library, is_true, type_name},
    raise,
};

pub fn fill(string: &Library, native: &Library) -> Result<()> {
    string.add("rep", repeat)?;
    string.add("find", |call| search(call, true))?;
    string.add("match", |call| search(call, false))?;
    string.add("gsub", substitute)?;
    native.add("two_strings", |call| Ok((call.string(1)?, call.string(2)?)))?;
    native.add("match_from", match_from)?;
    // A call from Rust would turn the function's error into text, so replacements are called through `pcall`.
    native.lua.set_named_registry_value("pcall", native.lua.globals().raw_get::<Value>("pcall")?)
}

fn repeat(call: &Call) -> Result<LuaString> {
    let (text, times) = (call.string(1)?.as_bytes(), usize::try_from(call.integer(2)?).unwrap_or(0));
    call.meter.admit(text.len().saturating_mul(times))?;
    call.meter.spend(text.len() * times / 8)?;
    call.meter.relieve(call.lua)?;
    call.lua.create_string(text.repeat(times))
}

fn search(call: &Call, positions: bool) -> Result<MultiValue> {
    let (subject, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let (first, len) = (call.integer_or(3, 1)?, subject.len() as i64);
    let start = if first < 0 { len.saturating_add(first) } else { first - 1 }.clamp(0, len) as usize;
    let bounds = |found: &Range<usize>| vec![Value::Number(found.start as f64 + 1.0), Value::Number(found.end as f64)];
    let is_plain = || !pattern.iter().take_while(|&&byte| byte != 0).any(|byte| b"^$*+?.([%-".contains(byte));

    let values = if positions && (is_true(call.value(4)) || is_plain()) {
        call.meter.spend((subject.len() - start) / 8 + pattern.len())?;
        memchr::memmem::find(&subject[start..], &pattern).map(|at| bounds(&(start + at..start + at + pattern.len())))
    } else {
        let mut matcher = Matcher::new(call, &subject, &pattern);
        let last = if matcher.take_anchor() { start } else { subject.len() };
        match matcher.search(start..last + 1)? {
            Some(found) if positions => Some([bounds(&found), matcher.captures(None)?].concat()),
            Some(found) => Some(matcher.captures(Some(found))?),
            None => None,
        }
    };
    Ok(values.unwrap_or_else(|| vec![Value::Nil]).into())
}

/// One step of `gmatch`: where to go on, and the captures.
fn match_from(call: &Call) -> Result<MultiValue> {
    let (subject, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let mut matcher = Matcher::new(call, &subject, &pattern);
    let Some(found) = matcher.search(call.integer(3)? as usize..subject.len() + 1)? else {
        return Ok(MultiValue::new());
    };
    let next = Value::Number(found.end.max(found.start + 1) as f64);
    Ok([next].into_iter().chain(matcher.captures(Some(found))?).collect())
}

fn substitute(call: &Call) -> Result<(LuaString, i64)> {
    let (subject, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let most = call.integer_or(4, i64::MAX)?;
    let template = match call.value(3) {
        Value::Function(_) | Value::Table(_) => None,
        _ => Some(call.string(3).map_err(|_| call.bad(3, "string/function/table expected"))?.as_bytes()),
    };
    let mut matcher = Matcher::new(call, &subject, &pattern);
    let anchored = matcher.take_anchor();
    let (mut out, mut count, mut copied, mut from) = (Vec::new(), 0, 0, 0);
    while count < most
        && let Some(found) = matcher.search(from..if anchored { 1 } else { subject.len() + 1 })?
    {
        call.meter.append(&mut out, &subject[copied..found.start])?;
        (count, copied, from) = (count + 1, found.end, found.end.max(found.start + 1));
        let whole = &subject[found.clone()];
        match &template {
            Some(template) => expand(call, &matcher, template, found, whole, &mut out)?,
            None => call.meter.append(&mut out, look_up(call, &matcher, found)?.as_deref().unwrap_or(whole))?,
        }
    }
    call.meter.append(&mut out, &subject[copied..])?;
    Ok((call.lua.create_string(out)?, count))
}

fn expand(
    call: &Call,
    matcher: &Matcher,
    mut template: &[u8],
    found: Range<usize>,
    whole: &[u8],
    out: &mut Vec<u8>,
) -> Result<()> {
    while let Some(at) = memchr::memchr(b'%', template) {
        call.meter.append(out, &template[..at])?;
        match template.get(at + 1).copied().unwrap_or(0) {
            b'0' => call.meter.append(out, whole)?,
            digit @ b'1'..=b'9' => {
                let text = call.lua.coerce_string(matcher.capture(usize::from(digit - b'1'), found.clone())?)?;
                text.map_or(Ok(()), |text| call.meter.append(out, &text.as_bytes()))?;
            }
            other => call.meter.append(out, &[other])?,
        }
        template = template.get(at + 2..).unwrap_or_default();
    }
    call.meter.append(out, template)
}

/// What a table or a function puts in the place of a match, unless it leaves the match alone.
fn look_up(call: &Call, matcher: &Matcher, found: Range<usize>) -> Result<Option<mlua::BorrowedBytes>> {
    call.meter.spend(1024)?;
    let value: Value = match call.value(3) {
        Value::Table(table) => table.get(matcher.capture(0, found)?)?,
        function => {
            let arguments = [function.clone()].into_iter().chain(matcher.captures(Some(found))?);
            let pcall: mlua::Function = call.lua.named_registry_value("pcall")?;
            match pcall.call(arguments.collect::<MultiValue>())? {
                (true, value) => value,
                (false, error) => return Err(raise::again(call.lua, call.meter, error)),
            }
        }
    };
    if !is_true(&value) {
        return Ok(None);
    }
    let refusal = || call.error(format!("invalid replacement value (a {})", type_name(&value)));
    Ok(Some(call.lua.coerce_string(value.clone())?.ok_or_else(refusal)?.as_bytes()))
}
