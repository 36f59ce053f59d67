//! A script's result as a RESP reply.

use mlua::{Result, Table, Value};

use crate::{arguments::as_number, meter::Meter, number};

/// Tables nested deeper than this, as one that contains itself is, end in an error element.
const MAX_DEPTH: usize = 100;

/// Writes one reply.
pub struct ReplyWriter<'a> {
    pub meter: &'a Meter,
    pub out: &'a mut Vec<u8>,
    /// Where the reply starts in `out`.
    pub start: usize,
    /// Whether the client reads RESP3.
    pub resp3: bool,
    /// Whether the script has asked for RESP3, in which `false` is a boolean and not a null.
    pub booleans: bool,
}

/// Appends a reply of one line. Like Redis, it ends the text at a zero byte and puts spaces for line breaks.
pub fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    let text = text.iter().take_while(|&&byte| byte != 0);
    out.push(kind);
    out.extend(text.map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

pub fn without_line_end(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1)]
}

impl ReplyWriter<'_> {
    pub fn write(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.meter.spend(128)?;
        match value {
            Value::String(text) => self.bulk(&text.as_bytes())?,
            Value::Boolean(flag) if self.booleans && self.resp3 => {
                write_line(self.out, b'#', if *flag { b"t" } else { b"f" });
            }
            Value::Boolean(flag) if self.booleans || *flag => self.header(':', i64::from(*flag)),
            Value::Integer(integer) => self.header(':', *integer),
            Value::Number(number) => {
                self.header(':', if number.abs() < 2f64.powi(63) { *number as i64 } else { i64::MIN })
            }
            Value::Table(_) if depth >= MAX_DEPTH => write_line(self.out, b'-', b"ERR reached lua stack limit"),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ if self.resp3 => write_line(self.out, b'_', b""),
            _ => self.header('$', -1),
        }
        self.meter.admit(self.out.len() - self.start)
    }

    fn header(&mut self, kind: char, number: i64) {
        self.out.push(kind as u8);
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.out.extend_from_slice(b"\r\n");
    }

    fn bulk(&mut self, bytes: &[u8]) -> Result<()> {
        self.sized('$', &[bytes])
    }

    fn sized(&mut self, kind: char, parts: &[&[u8]]) -> Result<()> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.meter.admit(self.out.len() - self.start + len)?;
        self.header(kind, len as i64);
        parts.iter().for_each(|part| self.out.extend_from_slice(part));
        self.out.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if self.tagged(table, depth)? {
            return Ok(());
        }
        let mut len = 0;
        while !table.raw_get::<Value>(len + 1)?.is_nil() {
            self.meter.spend(16)?;
            len += 1;
        }
        self.header('*', len);
        (1..=len).try_for_each(|index| self.write(&table.raw_get(index)?, depth))
    }

    /// Writes a table that stands for something other than an array. Returns `false` if this is not one.
    fn tagged(&mut self, table: &Table, depth: usize) -> Result<bool> {
        if let Value::String(text) = table.raw_get("err")? {
            write_line(self.out, b'-', without_line_end(&text.as_bytes()));
        } else if let Value::String(text) = table.raw_get("ok")? {
            write_line(self.out, b'+', &text.as_bytes());
        } else if let Some(double) = as_number(&table.raw_get("double")?) {
            self.line_or_bulk(b',', number::shortest(double).as_bytes())?;
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            let one_line = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            self.line_or_bulk(b'(', &digits.as_bytes().iter().map(one_line).collect::<Vec<_>>())?;
        } else if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let (Value::String(format), Value::String(text)) =
                (verbatim.raw_get("format")?, verbatim.raw_get("string")?)
        {
            let format: Vec<u8> = format.as_bytes().iter().copied().chain(*b"   ").take(3).collect();
            let text = text.as_bytes();
            if self.resp3 { self.sized('=', &[&format, b":", &text]) } else { self.bulk(&text) }?;
        } else if let Value::Table(map) = table.raw_get("map")? {
            let len = self.count(&map)?;
            if self.resp3 {
                self.header('%', len)
            } else {
                self.header('*', 2 * len)
            }
            map.for_each(|key: Value, value: Value| self.write(&key, depth).and_then(|()| self.write(&value, depth)))?;
        } else if let Value::Table(set) = table.raw_get("set")? {
            self.header(if self.resp3 { '~' } else { '*' }, self.count(&set)?);
            set.for_each(|member: Value, _: Value| self.write(&member, depth))?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) -> Result<()> {
        if !self.resp3 {
            return self.bulk(text);
        }
        write_line(self.out, kind, text);
        Ok(())
    }

    fn count(&self, table: &Table) -> Result<i64> {
        let mut len = 0;
        table.for_each(|_: Value, _: Value| {
            len += 1;
            self.meter.spend(16)
        })?;
        Ok(len)
    }
}
