//! A bank and a queue of jobs, whose keys have no hash tags. Their books must balance whenever they are looked at.

use rand::RngExt;
use redis::{Commands, Direction, cmd, pipe};

use super::session::{Failure, Session};

const ACCOUNTS: usize = 12;
const TRANSFER: &str = "redis.call('DECRBY', KEYS[1], ARGV[1]) redis.call('INCRBY', KEYS[2], ARGV[1])";

const ENQUEUE: &str = "redis.call('RPUSH', 'jobs:waiting', redis.call('INCR', 'jobs:made'))";
const FINISH: &str = "return redis.call('INCRBY', 'jobs:done', redis.call('LREM', 'jobs:working', 1, ARGV[1]))";
const UNACCOUNTED: &str = "return (redis.call('GET', 'jobs:made') or 0) - (redis.call('GET', 'jobs:done') or 0)
    - redis.call('LLEN', 'jobs:waiting') - redis.call('LLEN', 'jobs:working')";

/// Moves money with a script or a watched transaction, and adds up all the accounts.
pub fn bank(session: &mut Session) -> Result<(), Failure> {
    let accounts: Vec<_> = (0..ACCOUNTS).map(|number| format!("account:{number}")).collect();
    let [from, to] = [(); 2].map(|()| &accounts[session.random.random_range(0..ACCOUNTS)]);
    let (amount, has_script) = (session.random.random_range(1..100), session.random.random_bool(0.5));
    let balances: Vec<Option<i64>> = session.request(|connection| {
        if has_script {
            cmd("EVAL").arg((TRANSFER, 2, from, to, amount)).exec(connection)?;
        } else {
            cmd("WATCH").arg(from).exec(connection)?;
            pipe().atomic().decr(from, amount).incr(to, amount).exec(connection)?;
        }
        connection.mget(&accounts)
    })?;
    if balances.iter().flatten().sum::<i64>() != 0 {
        session.complain(format_args!("the accounts do not add up to nothing: {balances:?}"));
    }
    Ok(())
}

/// Adds a job, takes the oldest, finishes it, and looks for jobs that have been lost or doubled.
pub fn queue(session: &mut Session) -> Result<(), Failure> {
    let unaccounted: i64 = session.request(|connection| {
        cmd("EVAL").arg((ENQUEUE, 0)).exec(connection)?;
        let job: Option<u64> =
            connection.blmove("jobs:waiting", "jobs:working", Direction::Left, Direction::Right, 0.05)?;
        cmd("EVAL").arg((FINISH, 0, job.unwrap_or(0))).exec(connection)?;
        cmd("EVAL").arg((UNACCOUNTED, 0)).query(connection)
    })?;
    if unaccounted != 0 {
        session.complain(format_args!("{unaccounted} jobs are neither waiting, being worked on nor done"));
    }
    Ok(())
}
