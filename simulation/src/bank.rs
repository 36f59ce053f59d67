//! Accounts and queues in several shards, between which clients move money and jobs. The totals never change.

use std::pin::pin;

use futures::future::select;
use rand::{RngExt, rngs::StdRng, seq::index};
use ringcache_node::{resp::Value, routing::Router};

use crate::{
    connection::{self, Request},
    values::{Token, Words, words},
};

const ACCOUNTS: usize = 8;
const QUEUES: usize = 3;
const OPENING_BALANCE: i64 = 100;
const JOBS_IN_EACH: usize = 4;
/// Together they outlast a request's wait for a failover.
const HAND_OUT_PROBES: usize = 30;

/// It answers how often this transfer has been made.
const TRANSFER: &[u8] = b"redis.call('DECRBY', KEYS[1], ARGV[1]) redis.call('INCRBY', KEYS[2], ARGV[1])
    return redis.call('HINCRBY', 'transfers', ARGV[2], 1)";
/// It finds the account to pay into by a counter. Halfway it needs a new key, which a full shard refuses.
const TRANSFER_IN_TURN: &[u8] = b"local to = 'account:' .. redis.call('INCR', 'turn') % ARGV[3]
    redis.call('INCRBY', to, ARGV[1]) redis.call('SET', 'receipt:' .. ARGV[2], 1, 'PX', 100)
    redis.call('DECRBY', KEYS[1], ARGV[1])
    return redis.call('HINCRBY', 'transfers', ARGV[2], 1)";
const COUNT_JOBS: &[u8] =
    b"local jobs = 0 for _, key in ipairs(KEYS) do jobs = jobs + redis.call('LLEN', key) end return jobs";

/// One piece of a client's business.
#[derive(Clone, Debug)]
pub enum Business {
    Open,
    Transfer(Words),
    /// It reads both balances, and writes them in a transaction unless they have changed.
    WatchedTransfer([Vec<u8>; 2]),
    MoveJob(Words),
    /// A worker blocks on two empty lists, and after this many milliseconds a job is pushed to one.
    HandOut(Token, u64),
    CountMoney,
    CountJobs,
}

fn account(number: usize) -> Vec<u8> {
    format!("account:{number}").into()
}

fn queue(number: usize) -> Vec<u8> {
    format!("queue:{number}").into()
}

fn number(value: &Value<'_>) -> Option<i64> {
    if let Value::Bulk(digits) = value { str::from_utf8(digits).ok()?.parse().ok() } else { value.integer() }
}

impl Business {
    pub fn draw(token: Token, rng: &mut StdRng) -> Self {
        if rng.random_ratio(1, 10) {
            return Self::HandOut(token, rng.random_range(0..400));
        }
        let accounts = index::sample(rng, ACCOUNTS, 2);
        let ([from, to], token) = ([0, 1].map(|at| account(accounts.index(at))), token.to_string().into_bytes());
        match rng.random_range(0..10) {
            0..2 => Self::Transfer(words([b"EVAL", TRANSFER, b"2", &from, &to, b"7", &token])),
            2 => Self::Transfer(words([
                b"EVAL",
                TRANSFER_IN_TURN,
                b"1",
                &from,
                b"3",
                &token,
                ACCOUNTS.to_string().as_bytes(),
            ])),
            3 => Self::WatchedTransfer([from, to]),
            4..7 => {
                let [from, to] = [(); 2].map(|()| queue(rng.random_range(0..QUEUES)));
                Self::MoveJob(words([b"LMOVE", &from, &to, b"LEFT", b"RIGHT"]))
            }
            7..9 => Self::CountMoney,
            _ => Self::CountJobs,
        }
    }

    /// Gives the replies that the client gets.
    pub async fn conduct(self, router: Router) -> Vec<u8> {
        let requests: Vec<Words> = match self {
            Self::WatchedTransfer(accounts) => {
                return watched_transfer(&router, accounts).await.unwrap_or_else(|error| error);
            }
            Self::HandOut(token, delay_ms) => return hand_out(&router, token, delay_ms).await,
            Self::Transfer(words) | Self::MoveJob(words) => vec![words],
            Self::Open => {
                let balance = OPENING_BALANCE.to_string();
                let jobs = |at| [words([b"RPUSH", &queue(at)]), vec![b"job".into(); JOBS_IN_EACH]].concat();
                (0..ACCOUNTS)
                    .map(|at| words([b"SET", &account(at), balance.as_bytes()]))
                    .chain((0..QUEUES).map(jobs))
                    .collect()
            }
            Self::CountMoney => vec![words([b"MGET"]).into_iter().chain((0..ACCOUNTS).map(account)).collect()],
            Self::CountJobs => {
                let head = words([b"EVAL_RO", COUNT_JOBS, QUEUES.to_string().as_bytes()]);
                vec![head.into_iter().chain((0..QUEUES).map(queue)).collect()]
            }
        };
        connection::pipeline(&router, &requests.into_iter().map(|words| (0, words)).collect::<Vec<Request>>()).await
    }

    /// Judges a reply that is no error. The totals are promised only while no shard `may_lose` writes. A shard that
    /// `has_lost_log` beyond its last moments may lack the record of a write whose keys have moved, and run it again.
    pub fn check(&self, reply: &Value<'_>, may_lose: bool, has_lost_log: bool) -> Result<(), String> {
        let (what, found, expected) = match (self, reply) {
            (Self::Transfer(_), _) | (Self::HandOut(..), Value::Integer(2)) if has_lost_log => return Ok(()),
            (Self::Transfer(_), _) => ("a transfer was made", number(reply), 1),
            (Self::HandOut(..), Value::Integer(_)) => ("a worker sleeps beside its jobs, which are", number(reply), 0),
            _ if may_lose => return Ok(()),
            (Self::CountMoney, Value::Array(balances)) => {
                ("the bank is torn: its money is", balances.iter().map(number).sum(), OPENING_BALANCE * ACCOUNTS as i64)
            }
            (Self::CountJobs, _) => ("the bank is torn: its jobs are", number(reply), (JOBS_IN_EACH * QUEUES) as i64),
            _ => return Ok(()),
        };
        if found == Some(expected) { Ok(()) } else { Err(format!("{what} {found:?} and not {expected}")) }
    }
}

async fn watched_transfer(router: &Router, [from, to]: [Vec<u8>; 2]) -> Result<Vec<u8>, Vec<u8>> {
    let watched = [connection::watch(router, &from).await?, connection::watch(router, &to).await?];
    let read = connection::pipeline(router, &[(0, words([b"MGET", &from, &to]))]).await;
    let Some(Value::Array(balances)) = Value::of(&read) else { return Err(read) };
    let set = |key, at: usize, change: i64| {
        (0, words([b"SET", key, (number(&balances[at]).unwrap_or(0) + change).to_string().as_bytes()]))
    };
    Ok(connection::transaction(router, &watched, &[set(&from, 0, -5), set(&to, 1, 5)]).await)
}

/// Gives the worker's reply, or an error, or else the length of the list: zero if the job was lost, and one if it has lain
/// there for seconds in which the shard could be reached.
async fn hand_out(router: &Router, token: Token, delay_ms: u64) -> Vec<u8> {
    let [urgent, usual] = ["urgent", "usual"].map(|name| format!("{name}:{token}").into_bytes());
    let worker = connection::block(router, token.into(), (0, words([b"BLPOP", &urgent, &usual, b"0"])));
    let producer = async {
        router.host.sleep_until(router.host.clock_ms() + delay_ms).await;
        let mut length = connection::pipeline(router, &[(0, words([b"RPUSH", &usual, b"job"]))]).await;
        for _ in 0..HAND_OUT_PROBES {
            if length != b":1\r\n" {
                break;
            }
            router.host.sleep_until(router.host.clock_ms() + 500).await;
            length = connection::pipeline(router, &[(0, words([b"LLEN", &usual]))]).await;
        }
        length
    };
    select(pin!(worker), pin!(producer)).await.factor_first().0
}
