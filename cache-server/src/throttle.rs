//! Limits on how often each client address may do something: a token bucket kept as one number, the time at which it
//! is full again.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use parking_lot::Mutex;

const MAX_ADDRESSES: usize = 1 << 14;
const SECOND_NANOS: u64 = 1_000_000_000;

/// A rate limit for each client address.
pub struct Throttle {
    step_nanos: u64,
    burst_nanos: u64,
    full_at_nanos: Mutex<HashMap<IpAddr, u64>>,
}

impl Throttle {
    pub fn new(per_second: u64, burst: u64) -> Self {
        let step_nanos = (SECOND_NANOS / per_second).max(1);
        Self { step_nanos, burst_nanos: step_nanos * burst, full_at_nanos: Mutex::default() }
    }

    /// `spend` gets the bucket's debt, and returns how many steps to add to it.
    fn charge(&self, address: IpAddr, now: Duration, spend: impl FnOnce(u64) -> u64) -> u64 {
        let (mut buckets, now) = (self.full_at_nanos.lock(), now.as_nanos() as u64);
        if buckets.len() >= MAX_ADDRESSES && !buckets.contains_key(&address) {
            // Those that owe the least are forgiven.
            let mut times: Vec<u64> = buckets.values().copied().collect();
            let cutoff = now.max(*times.select_nth_unstable(MAX_ADDRESSES / 4).1);
            buckets.retain(|_, full_at| *full_at > cutoff);
        }
        let full_at = buckets.entry(address).or_default();
        let steps = spend(full_at.saturating_sub(now));
        *full_at = now.max(*full_at) + steps * self.step_nanos;
        steps
    }

    /// How many of `wanted` may happen now. With `whole`, it is all or none.
    pub fn take(&self, address: IpAddr, wanted: usize, whole: bool, now: Duration) -> usize {
        self.charge(address, now, |debt| {
            let room = self.burst_nanos.saturating_sub(debt) / self.step_nanos;
            if whole && room < wanted as u64 { 0 } else { room.min(wanted as u64) }
        }) as usize
    }

    /// Takes a place in line, and returns how long to wait for it. `None` if that would be longer than `longest_wait`.
    pub fn queue(&self, address: IpAddr, longest_wait: Duration, now: Duration) -> Option<Duration> {
        let mut wait = None;
        self.charge(address, now, |debt| {
            let needed = Duration::from_nanos((debt + self.step_nanos).saturating_sub(self.burst_nanos));
            wait = Some(needed).filter(|&needed| needed <= longest_wait);
            wait.is_some().into()
        });
        wait
    }

    pub fn refund(&self, address: IpAddr) {
        self.full_at_nanos
            .lock()
            .entry(address)
            .and_modify(|full_at| *full_at = full_at.saturating_sub(self.step_nanos));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn each_address_gets_its_burst_and_then_its_rate() {
        let (throttle, a, b) = (Throttle::new(100, 100), IpAddr::from([10, 0, 0, 1]), IpAddr::from([10, 0, 0, 2]));
        assert_eq!([a, a, b].map(|it| throttle.take(it, 150, false, ms(0))), [100, 0, 100]);
        assert_eq!([true, false].map(|whole| throttle.take(a, 30, whole, ms(250))), [0, 25]);
        assert_eq!(throttle.take(a, 1000, false, ms(60_000)), 100);
    }

    #[test]
    fn a_line_is_bounded_and_success_costs_nothing() {
        let (throttle, a) = (Throttle::new(10, 2), IpAddr::from([10, 0, 0, 1]));
        for _ in 0..50 {
            assert_eq!(throttle.queue(a, ms(200), ms(0)), Some(ms(0)));
            throttle.refund(a);
        }
        let waits = [(); 5].map(|()| throttle.queue(a, ms(200), ms(0)));
        assert_eq!(waits, [Some(ms(0)), Some(ms(0)), Some(ms(100)), Some(ms(200)), None]);
    }

    #[test]
    fn many_addresses_take_bounded_memory() {
        let throttle = Throttle::new(1, 1);
        (0..40_000u32).for_each(|it| _ = throttle.take(IpAddr::from(it.to_be_bytes()), 1, false, ms(0)));
        assert!(throttle.full_at_nanos.lock().len() <= MAX_ADDRESSES);
    }
}
