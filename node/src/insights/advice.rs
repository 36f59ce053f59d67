//! One sentence on a cache's size.

use ringcache_topology::insights::Sizing;

/// Fewer reads say nothing of a hit ratio.
const LEAST_READS: u64 = 100;
const WORTHWHILE_GAIN_PERCENT: f64 = 2.0;
const MUCH_IDLE_PERCENT: f64 = 25.0;

pub fn advice(sizing: &Sizing) -> String {
    let percent = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
    let reads = sizing.hits + sizing.misses;
    let (ratio, gain) = (percent(sizing.hits, reads), percent(sizing.capacity_misses, reads));
    let (used, idle) = (percent(sizing.bytes, sizing.max_bytes), percent(sizing.idle_bytes, sizing.max_bytes));
    if reads >= LEAST_READS && gain >= WORTHWHILE_GAIN_PERCENT {
        format!(
            "The cache is too small: twice the memory would raise its hit ratio from {ratio:.0}% to {:.0}%.",
            ratio + gain
        )
    } else if idle >= MUCH_IDLE_PERCENT {
        format!("The cache could be smaller: {idle:.0}% of its memory holds data that has not been used for an hour.")
    } else if sizing.evictions == 0 {
        format!("The cache is large enough: it uses {used:.0}% of its memory, and has evicted nothing lately.")
    } else if reads < LEAST_READS {
        "The cache is full, and has had too few reads to tell whether more memory would help.".into()
    } else {
        format!(
            "The cache is large enough: twice the memory would add only {gain:.1} points to its hit ratio of {ratio:.0}%."
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_counts_before_idle_data() {
        let full = Sizing { hits: 700, misses: 300, evictions: 1, bytes: 100, max_bytes: 100, ..Sizing::default() };
        assert!(advice(&Sizing { capacity_misses: 120, idle_bytes: 60, ..full }).ends_with("from 70% to 82%."));
        assert!(advice(&Sizing { capacity_misses: 10, idle_bytes: 60, ..full }).contains("smaller: 60% of its memory"));
        assert!(advice(&Sizing { capacity_misses: 10, ..full }).contains("only 1.0 points"));
    }
}
