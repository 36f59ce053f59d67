//! The checker as a pod, because only a pod can reach pods on every kind cluster.
//!
//! With no argument it waits for orders on loopback. With one, it gives that order and prints the answer.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    time::Duration,
};

use anyhow::{Context, Result};
use ringcache_e2e::{checker::Checker, kind::Order, wait};
use serde_json::{Value, json};

const ADDRESS: &str = "127.0.0.1:9000";
/// Leaves the machine's CPU to the cluster.
const PACE: Duration = Duration::from_millis(3);

fn main() -> Result<()> {
    if let Some(order) = std::env::args().nth(1) {
        let mut stream = wait::until_ok("the checker", || TcpStream::connect(ADDRESS));
        writeln!(stream, "{order}")?;
        io::copy(&mut stream, &mut io::stdout())?;
        return Ok(());
    }
    let mut checker = None;
    for stream in TcpListener::bind(ADDRESS)?.incoming() {
        let (mut stream, mut line) = (stream?, String::new());
        BufReader::new(Read::by_ref(&mut stream)).read_line(&mut line)?;
        let answer = obey(serde_json::from_str(&line)?, &mut checker).map_err(|error| error.to_string());
        write!(stream, "{}", json!(answer))?;
    }
    Ok(())
}

fn obey(order: Order, checker: &mut Option<Checker>) -> Result<Value> {
    Ok(match order {
        Order::Start { target, keys } => {
            *checker = Some(Checker::start(&target, keys, PACE));
            Value::Null
        }
        Order::LongestWait => {
            let checker = checker.as_ref().context("no checker is running")?;
            checker.wait_for_traffic();
            json!(checker.take_longest_wait())
        }
        Order::Fill { target, mebibytes } => {
            let mut connection = redis::Client::open(target.at(target.port))?.get_connection()?;
            for round in 0..mebibytes {
                let (value, mut pipeline) = (vec![0u8; [1000, 10_000, 100_000][round / 32 % 3]], redis::pipe());
                (0..(1 << 20) / value.len()).for_each(|_| _ = pipeline.set(rand::random::<u64>(), &value));
                pipeline.exec(&mut connection)?;
            }
            Value::Null
        }
        Order::Finish => json!(checker.take().context("no checker is running")?.finish()),
        Order::Command { target, words } => {
            let mut connection =
                redis::Client::open(target.at(target.port))?.get_connection_with_timeout(Duration::from_secs(5))?;
            json!(redis::Cmd::new().arg(words).query::<Option<String>>(&mut connection)?)
        }
        Order::Http { method, url, token } => {
            let request = ureq::http::Request::builder().method(&*method).uri(url);
            let request =
                token.iter().fold(request, |request, token| request.header("Authorization", format!("Bearer {token}")));
            let mut response = ringcache_e2e::local::http().run(request.body("")?)?;
            json!((response.status().as_u16(), response.body_mut().read_to_string()?))
        }
    })
}
