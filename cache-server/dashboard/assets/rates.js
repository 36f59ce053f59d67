// What happened between two overviews.

/**
 * @typedef {import("./api.js").Overview} Overview
 *
 * @typedef {object} Rates Each is null where there is nothing to tell it from.
 * @property {number | null} requests A second.
 * @property {number | null} hitRate From 0 to 1.
 * @property {number | null} p99 In microseconds.
 * @property {number | null} evictions A second.
 * @property {number | null} zoneBytes A second, between nodes of one zone.
 * @property {number | null} crossZoneBytes A second.
 */

/**
 * The time within which this share of the requests was served, taking them as spread evenly in their bucket.
 * @param {number} share
 * @param {number[]} counts One for each bound, and a last for what was slower.
 * @param {number[]} bounds
 */
export function quantile(share, counts, bounds) {
  let rank = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [bucket, count] of counts.entries()) {
    if (count > 0 && rank <= count) {
      const lower = bounds[bucket - 1] ?? 0;
      return lower + ((bounds[bucket] ?? lower) - lower) * (rank / count);
    }
    rank -= count;
  }
  return null;
}

/**
 * Each process is compared with itself, so one that restarts, joins or cannot be reached makes no spike.
 * @param {Overview | undefined} before
 * @param {Overview} after
 * @returns {Rates}
 */
export function ratesBetween(before, after) {
  const members = (/** @type {Overview | undefined} */ it) => it?.shards.flatMap((shard) => shard.members) ?? [];
  const earlier = new Map(members(before).map(({ figures }) => [figures?.incarnation, figures]));
  const latency = new Array(after.latencyBucketsMicros.length + 1).fill(0);
  let [compared, requests, evictions, hits, misses, zoneBytes, crossZoneBytes] = [false, 0, 0, 0, 0, 0, 0];
  for (const { figures: now, role } of members(after)) {
    const then = now && earlier.get(now.incarnation);
    if (!now || !then || now.clockMs <= then.clockMs) continue;
    const seconds = (now.clockMs - then.clockMs) / 1000;
    const rise = (/** @type {keyof typeof now.counters} */ name) =>
      Math.max(now.counters[name] - then.counters[name], 0) || 0;
    compared = true;
    requests += rise("commands") / seconds;
    if (role === "primary") evictions += rise("evictions") / seconds;
    zoneBytes += rise("zoneBytes") / seconds;
    crossZoneBytes += rise("crossZoneBytes") / seconds;
    hits += rise("hits");
    misses += rise("misses");
    now.latency.forEach((count, bucket) => (latency[bucket] += Math.max(count - then.latency[bucket], 0)));
  }
  return {
    requests: compared ? requests : null,
    hitRate: hits + misses > 0 ? hits / (hits + misses) : null,
    p99: quantile(0.99, latency, after.latencyBucketsMicros),
    evictions: compared ? evictions : null,
    zoneBytes: compared ? zoneBytes : null,
    crossZoneBytes: compared ? crossZoneBytes : null,
  };
}
