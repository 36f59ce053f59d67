//! The checker as a pod, because only a pod can reach pods on every kind cluster.
//!
//! With no argument it waits for orders on loopback. With one, it gives that order and prints the answer.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{IpAddr, TcpListener, TcpStream, ToSocketAddrs},
    time::Duration,
};

use anyhow::{Context, Result};
use ringcache_e2e::{
    checker::{Checker, Rivals, Route, Transfers},
    data::{self, Writer},
    kind::Order,
    memcached::Memcached,
    proxy::Proxy,
    soak::Soak,
    wait,
};
use serde_json::{Value, json};

const ADDRESS: &str = "127.0.0.1:9000";
/// Leaves the machine's CPU to the cluster.
const PACE: Duration = Duration::from_millis(3);
const KNOCK_TIMEOUT: Duration = Duration::from_secs(1);
const BATCH: usize = 500;

#[derive(Default)]
struct State {
    checker: Option<Checker>,
    rivals: Option<Rivals>,
    transfers: Option<Transfers>,
    soak: Option<Soak>,
    relay: Option<Proxy>,
    writer: Option<Writer>,
    authority: Option<String>,
    stalled: Vec<TcpListener>,
}

/// Numbered keys in batches. Each is its own value.
fn numbered(keys: usize) -> impl Iterator<Item = Vec<String>> {
    (0..keys)
        .step_by(BATCH)
        .map(move |start| (start..keys.min(start + BATCH)).map(|n| format!("numbered:{n}")).collect())
}

fn main() -> Result<()> {
    if let Some(order) = std::env::args().nth(1) {
        let mut stream = wait::until_ok("the checker", || TcpStream::connect(ADDRESS));
        writeln!(stream, "{order}")?;
        io::copy(&mut stream, &mut io::stdout())?;
        return Ok(());
    }
    let mut state = State::default();
    for stream in TcpListener::bind(ADDRESS)?.incoming() {
        let (mut stream, mut line) = (stream?, String::new());
        BufReader::new(Read::by_ref(&mut stream)).read_line(&mut line)?;
        let answer = obey(serde_json::from_str(&line)?, &mut state).map_err(|error| error.to_string());
        write!(stream, "{}", json!(answer))?;
    }
    Ok(())
}

fn obey(order: Order, state: &mut State) -> Result<Value> {
    let State { checker, rivals, transfers, soak, relay, writer, authority, stalled } = state;
    let route = |target| Route { target, authority: authority.clone() };
    Ok(match order {
        Order::Start { target, keys } => {
            *checker = Some(Checker::start_on(&route(target), keys, PACE));
            Value::Null
        }
        Order::LongestWait => {
            let checker = checker.as_ref().context("no checker is running")?;
            checker.wait_for_traffic();
            json!(checker.take_longest_wait())
        }
        Order::Fill { target, mebibytes } => {
            let mut connection = route(target).connect()?;
            for round in 0..mebibytes {
                let (value, mut pipeline) = (vec![0u8; [1000, 10_000, 100_000][round / 32 % 3]], redis::pipe());
                (0..(1 << 20) / value.len()).for_each(|_| _ = pipeline.set(rand::random::<u64>(), &value));
                pipeline.exec(&mut connection)?;
            }
            Value::Null
        }
        Order::Finish => json!(checker.take().context("no checker is running")?.finish()),
        Order::Trust(pem) => {
            *authority = Some(pem).filter(|pem| !pem.is_empty());
            Value::Null
        }
        Order::Stall { port } => {
            stalled.push(TcpListener::bind(("0.0.0.0", port))?);
            Value::Null
        }
        Order::Store { target, keys } => {
            let mut connection = route(target).connect()?;
            for batch in numbered(keys) {
                batch.iter().fold(&mut redis::pipe(), |pipeline, key| pipeline.set(key, key)).exec(&mut connection)?;
            }
            Value::Null
        }
        Order::Count { target, keys } => {
            let (mut connection, mut found) = (route(target).connect()?, 0);
            for batch in numbered(keys) {
                let values: Vec<Option<String>> = redis::cmd("MGET").arg(&batch).query(&mut connection)?;
                found += batch.iter().zip(values).filter(|(key, value)| value.as_ref() == Some(key)).count();
            }
            json!(found)
        }
        Order::Knock { host, ports } => {
            let host: IpAddr = host.parse()?;
            ports
                .into_iter()
                .map(|port| TcpStream::connect_timeout(&(host, port).into(), KNOCK_TIMEOUT).is_ok())
                .collect()
        }
        Order::StartRivals { old, new } => {
            *rivals = Some(Rivals::start(&route(old), &route(new))?);
            Value::Null
        }
        Order::FinishRivals => json!(rivals.take().context("no rivals are writing")?.finish()),
        Order::StartTransfers(target) => {
            *transfers = Some(Transfers::start(&route(target)));
            Value::Null
        }
        Order::FinishTransfers => json!(transfers.take().context("no transfers are running")?.finish()),
        Order::Relay { port, upstream, round_trip } => {
            let upstream = (upstream.host, upstream.port).to_socket_addrs()?.next().context("it has no address")?;
            *relay = Some(Proxy::between(TcpListener::bind(("0.0.0.0", port))?, upstream, round_trip));
            Value::Null
        }
        Order::SetLink(link) => {
            relay.as_ref().context("nothing is relayed")?.set(link);
            Value::Null
        }
        Order::StartWriter(target) => {
            let mut connection = route(target).connect()?;
            data::everything(&mut connection);
            *writer = Some(Writer::start(connection, 3));
            Value::Null
        }
        Order::WaitForWriter => {
            writer.as_ref().context("no writer is running")?.wait_for_more();
            Value::Null
        }
        Order::FinishWriter => {
            writer.take().context("no writer is running")?;
            Value::Null
        }
        Order::Compare(one, other) => {
            let (one, other) = (route(one).connect()?, route(other).connect()?);
            json!(data::compare(&mut [one], &mut [other]).map_err(anyhow::Error::msg)?)
        }
        Order::StartSoak(plan) => {
            *soak = Some(Soak::start(&plan));
            Value::Null
        }
        Order::WaitForSoak => {
            soak.as_ref().context("no soak is running")?.wait_for_traffic();
            Value::Null
        }
        Order::FinishSoak => json!(soak.take().context("no soak is running")?.finish()),
        Order::Command { target, words } => {
            let mut connection = route(target).connect()?;
            json!(redis::Cmd::new().arg(words).query::<Option<String>>(&mut connection)?)
        }
        Order::Memcached { host, lines } => json!(Memcached::connect(&host, 11211)?.run(&lines)),
        Order::Http { method, url, token } => {
            let request = ureq::http::Request::builder().method(&*method).uri(url);
            let request =
                token.iter().fold(request, |request, token| request.header("Authorization", format!("Bearer {token}")));
            let mut response = ringcache_e2e::local::http().run(request.body("")?)?;
            json!((response.status().as_u16(), response.body_mut().read_to_string()?))
        }
    })
}
