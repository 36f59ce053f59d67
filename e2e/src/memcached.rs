//! A client of memcached's protocols that shows replies exactly as they were sent.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

/// One connection.
pub struct Memcached(pub BufReader<TcpStream>);

/// An item, as `gets` gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub flags: u32,
    pub cas: u64,
    pub value: Vec<u8>,
}

/// A request or a response of the binary protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub const NOOP: u8 = 0x0a;

    pub fn encode(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        let (key_bytes, body_bytes) = ((self.key.len() as u16).to_be_bytes(), (body.len() as u32).to_be_bytes());
        let (opaque, cas) = (self.opaque.to_be_bytes(), self.cas.to_be_bytes());
        [&[0x80, self.opcode][..], &key_bytes, &[self.extras.len() as u8, 0, 0, 0], &body_bytes, &opaque, &cas, &body]
            .concat()
    }
}

impl Memcached {
    pub fn connect(host: &str, port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((host, port))?;
        stream.set_read_timeout(Some(Duration::from_secs(60))).and_then(|()| stream.set_nodelay(true))?;
        Ok(Self(BufReader::with_capacity(64 << 10, stream)))
    }

    pub fn to(port: u16) -> Self {
        crate::wait::until_ok("the memcached port", || Self::connect("127.0.0.1", port))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    /// Without its line break. The end of the stream is an error.
    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        Ok(String::from_utf8_lossy(line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?).into())
    }

    fn bytes(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Sends lines and gives all that they are answered with, each with `|` between its lines. If the server hangs up, the
    /// last line is `closed`.
    pub fn run(&mut self, lines: &str) -> String {
        self.send(format!("{lines}|mn|").replace('|', "\r\n").as_bytes()).expect("the server takes requests");
        let mut replies = Vec::new();
        loop {
            match self.line() {
                Ok(line) if line == "MN" => return replies.join("|"),
                Ok(line) => replies.push(line),
                Err(_) => return [replies, vec!["closed".into()]].concat().join("|"),
            }
        }
    }

    /// Gives the reply's line. `command` is all that comes before the length.
    pub fn store(&mut self, command: &str, value: &[u8], cas: Option<u64>) -> io::Result<String> {
        let line = format!("{command} {}{}\r\n", value.len(), cas.map_or(String::new(), |cas| format!(" {cas}")));
        self.send(&[line.as_bytes(), value, b"\r\n"].concat()).and_then(|()| self.line())
    }

    pub fn gets(&mut self, keys: &[impl AsRef<str>]) -> io::Result<BTreeMap<String, Item>> {
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        self.send(format!("gets {}\r\n", keys.join(" ")).as_bytes())?;
        let mut items = BTreeMap::new();
        loop {
            let line = self.line()?;
            let number = |word: &str| word.parse::<u64>().map_err(io::Error::other);
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return Ok(items),
                ["VALUE", key, flags, len, cas] => {
                    let value = self.bytes(number(len)? as usize)?;
                    items.insert(key.into(), Item { flags: number(flags)? as u32, cas: number(cas)?, value });
                    self.line()?;
                }
                _ => return Err(io::Error::other(line)),
            }
        }
    }

    pub fn stats(&mut self, group: &str) -> BTreeMap<String, String> {
        let reply = self.run(&format!("stats {group}"));
        let pairs = reply.split('|').filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        pairs.map(|(name, value)| (name.into(), value.into())).collect()
    }

    pub fn packet(&mut self) -> io::Result<Packet> {
        let header = self.bytes(24)?;
        let number = |from: usize, to: usize| header[from..to].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let (extras, key) = (self.bytes(number(4, 5) as usize)?, self.bytes(number(2, 4) as usize)?);
        let value = self.bytes(number(8, 12) as usize - extras.len() - key.len())?;
        let (status, opaque, cas) = (number(6, 8) as u16, number(12, 16) as u32, number(16, 24));
        Ok(Packet { opcode: header[1], status, opaque, cas, extras, key, value })
    }

    /// Sends requests, and gives all their responses.
    pub fn exchange(&mut self, requests: &[Packet]) -> io::Result<Vec<Packet>> {
        let noop = Packet { opcode: Packet::NOOP, ..Packet::default() };
        self.send(&requests.iter().chain([&noop]).flat_map(Packet::encode).collect::<Vec<_>>())?;
        std::iter::repeat_with(|| self.packet()).take_while(|it| !matches!(it, Ok(it) if *it == noop)).collect()
    }
}
