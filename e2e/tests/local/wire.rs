//! A client that shows replies exactly as they were sent.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpStream},
    time::Duration,
};

pub struct Wire(pub BufReader<TcpStream>);

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let bulk = |word: &[u8]| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat();
    format!("*{}\r\n", words.len())
        .into_bytes()
        .into_iter()
        .chain(words.iter().flat_map(|word| bulk(word.as_ref())))
        .collect()
}

impl Wire {
    pub fn to(port: u16) -> Self {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).and_then(|()| stream.set_nodelay(true)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// One reply, with a space for each line break and other bytes escaped. Empty if the server has hung up.
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.trim_end_matches("\r\n");
        let count = line.get(1..).and_then(|count| count.parse::<usize>().ok());
        let parts = match (line.chars().next(), count) {
            (Some('$' | '='), Some(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).unwrap();
                vec![bytes[..len].escape_ascii().to_string()]
            }
            (Some('*' | '~' | '>'), Some(count)) => (0..count).map(|_| self.reply()).collect(),
            (Some('%'), Some(count)) => (0..2 * count).map(|_| self.reply()).collect(),
            _ => Vec::new(),
        };
        [vec![line.to_owned()], parts].concat().join(" ")
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> String {
        self.write(&encode(words));
        self.reply()
    }

    /// The line is split at spaces.
    pub fn run(&mut self, line: &str) -> String {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    /// Each line with its reply, or with the start of its error.
    #[track_caller]
    pub fn expect(&mut self, script: &[(&str, &str)]) {
        for (line, expected) in script {
            let reply = self.run(line);
            assert!(reply == *expected || expected.starts_with('-') && reply.starts_with(expected), "{line}: {reply}");
        }
    }
}
