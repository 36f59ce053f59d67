//! What `helm test` runs, because the image holds no other client.

use std::{io, path::PathBuf, time::Duration};

use ringcache_topology::text;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufStream},
    net::TcpStream,
    time::{Instant, sleep, timeout},
};

const DEADLINE: Duration = Duration::from_secs(180);
const ATTEMPT_DEADLINE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_millis(500);
/// Enough to fall on every shard of a small cache.
const KEYS: usize = 32;

/// The arguments of `cache-operator smoke-test`.
#[derive(clap::Args)]
pub struct Options {
    /// A cache's plain port, such as demo:6379
    address: String,

    /// A file with its password
    #[arg(long)]
    password_file: PathBuf,
}

/// Tries until the cache is up and has stored and returned a few short-lived keys.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> io::Result<()> {
    tokio::select! {
        outcome = persist(options) => outcome,
        () = stop => Err(io::Error::other("stopped before the cache answered")),
    }
}

async fn persist(Options { address, password_file }: Options) -> io::Result<()> {
    let password = tokio::fs::read(&password_file).await;
    let password = password.map_err(|error| io::Error::other(format!("{}: {error}", password_file.display())))?;
    let (password, started) = (text::secret(&password), Instant::now());
    loop {
        match timeout(ATTEMPT_DEADLINE, attempt(&address, &password)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => break,
            Err(error) if started.elapsed() > DEADLINE => return Err(io::Error::other(format!("{address}: {error}"))),
            Err(error) => tracing::info!(address, %error, "waiting for the cache"),
        }
        sleep(RETRY).await;
    }
    tracing::info!(address, "the cache stored and returned {KEYS} keys");
    Ok(())
}

async fn attempt(address: &str, password: &[u8]) -> io::Result<()> {
    let mut stream = BufStream::new(TcpStream::connect(address).await?);
    expect(&mut stream, &[b"AUTH", password], "+OK\r\n").await?;
    for _ in 0..KEYS {
        let key = format!("ringcache:smoke-test:{:x}", rand::random::<u64>());
        expect(&mut stream, &[b"SET", key.as_bytes(), key.as_bytes(), b"EX", b"60"], "+OK\r\n").await?;
        expect(&mut stream, &[b"GETDEL", key.as_bytes()], &format!("${}\r\n{key}\r\n", key.len())).await?;
    }
    Ok(())
}

async fn expect(stream: &mut BufStream<TcpStream>, words: &[&[u8]], reply: &str) -> io::Result<()> {
    stream.write_all(format!("*{}\r\n", words.len()).as_bytes()).await?;
    for word in words {
        stream.write_all(&[format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat()).await?;
    }
    stream.flush().await?;
    for expected in reply.split_inclusive('\n') {
        let mut line = String::new();
        stream.read_line(&mut line).await?;
        if line != expected {
            let command = String::from_utf8_lossy(words[0]);
            return Err(io::Error::other(format!("{command} was answered with {:?}", line.trim_end())));
        }
    }
    Ok(())
}
