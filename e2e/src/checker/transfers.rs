//! Clients that move money between accounts with a script, and check their balances. Most pairs span two shards.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use redis::{Commands, RedisResult, cmd};

use super::{LONGEST_RUN, Route, Tally};

const PAIRS: usize = 8;
const PACE: Duration = Duration::from_millis(5);
const TRANSFER: &str = "return {redis.call('DECR', KEYS[1]), redis.call('INCR', KEYS[2])}";

/// The running clients.
pub struct Transfers {
    finishing: Arc<AtomicBool>,
    thread: JoinHandle<Tally>,
}

impl Transfers {
    pub fn start(route: &Route) -> Self {
        let (route, finishing) = (route.clone(), Arc::<AtomicBool>::default());
        let (started, is_finishing) = (Instant::now(), finishing.clone());
        let thread = thread::spawn(move || {
            let (mut tally, goes_on) =
                (Tally::default(), || !is_finishing.load(Relaxed) && started.elapsed() < LONGEST_RUN);
            while let Err(error) = transfer(&route, &goes_on, &mut tally) {
                *match error.code() {
                    None => &mut tally.disconnects,
                    Some("UNCERTAIN") => &mut tally.uncertain,
                    Some(_) => &mut tally.errors,
                } += 1;
                tally.examples.push(error.to_string());
                thread::sleep(20 * PACE);
            }
            tally
        });
        Self { finishing, thread }
    }

    pub fn finish(self) -> Tally {
        self.finishing.store(true, Relaxed);
        self.thread.join().expect("the client does not panic")
    }
}

/// Works on accounts of its own until an error leaves them in doubt.
fn transfer(route: &Route, goes_on: &impl Fn() -> bool, tally: &mut Tally) -> RedisResult<()> {
    if !goes_on() {
        return Ok(());
    }
    let (mut connection, bank) = (route.connect()?, rand::random::<u32>());
    for round in (0..).take_while(|_| goes_on()) {
        let accounts = ["from", "to"].map(|side| format!("{side}:{bank}:{}", round % PAIRS));
        let moved = (round / PAIRS + 1) as i64;
        let answered: [i64; 2] = cmd("EVAL").arg(TRANSFER).arg(2).arg(&accounts).query(&mut connection)?;
        let read: [i64; 2] = connection.mget(&accounts)?;
        if [answered, read] != [[-moved, moved]; 2] {
            tally.wrong_counters += 1;
            tally.examples.push(format!("after {moved} transfers, {accounts:?} hold {answered:?} and then {read:?}"));
        }
        tally.operations += 1;
        thread::sleep(PACE);
    }
    Ok(())
}
