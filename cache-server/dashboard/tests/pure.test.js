// The modules that need no page.

import assert from "node:assert/strict";
import { test } from "node:test";
import { asText, escaped, unescaped } from "../assets/bytes.js";
import { duration, latency, size } from "../assets/format.js";
import { quantile, ratesBetween } from "../assets/rates.js";
import { assess, goals } from "../assets/summary.js";

/** @typedef {import("../assets/api.js").Member} Member */

/**
 * @param {Partial<import("../assets/api.js").Shard>[]} shards
 * @returns {import("../assets/api.js").Overview}
 */
const overview = (...shards) => ({
  version: "",
  node: "here",
  epoch: 1,
  settings: { replicasPerShard: 0, maxMemoryBytes: 1, eviction: "LRU", writeConcern: "Async" },
  latencyBucketsMicros: [100, 200],
  shards: shards.map((it, id) => ({ id, slots: [[id, id]], incoming: [], transition: null, members: [], ...it })),
  moves: [],
});

/**
 * @param {string} name
 * @param {number} clockMs
 * @param {number} n What all its counters follow.
 * @returns {Member}
 */
function member(name, clockMs = 0, n = 0) {
  const zones = { zoneBytes: 0, crossZoneBytes: 0 };
  const counters = { commands: 4 * n, hits: 3 * n, misses: n, evictions: n, refusals: 0, ...zones };
  const figures = { incarnation: name, clockMs, entries: 0, bytes: 0, counters, latency: [n, n, 0] };
  return { name, role: name === "a" ? "primary" : "replica", health: "healthy", figures };
}

test("escaped bytes read back exactly", () => {
  const tricky = [0, 0x0a, 0x20, 0x5c, 0x78, 0x41, 0x80, 0xa0, 0xbb, 0xbf, 0xc2, 0xe2, 0xed, 0xef, 0xf0, 0xff];
  for (let n = 0; n < 16 ** 4; n++) {
    const bytes = Uint8Array.from([0, 4, 8, 12], (shift) => tricky[(n >> shift) & 15]);
    assert.deepEqual(unescaped(escaped(bytes)), bytes);
  }
  assert.equal(escaped(new TextEncoder().encode("é 😀\u00a0\u200b")), "é 😀\\xc2\\xa0\\xe2\\x80\\x8b");
  assert.equal(escaped(new Uint8Array(5).fill(0x41), 3), "AAA…");
});

test("a value that was cut inside a character is still text", () => {
  const cut = new TextEncoder().encode("a€").subarray(0, 3);
  assert.deepEqual([asText(cut, true), asText(cut, false), asText(Uint8Array.of(0x1b), false)], ["a", null, null]);
});

test("a process that came or went makes no spike", () => {
  const before = overview({ members: [member("a", 1000, 500), member("b", 7000, 0), member("c", 1000, 9000)] });
  const after = overview({ members: [member("a", 3000, 600), member("b", 8000, 100), member("d", 50, 70_000)] });
  const rates = { requests: 600, hitRate: 0.75, p99: 198, evictions: 50, zoneBytes: 0, crossZoneBytes: 0 };
  assert.deepEqual(ratesBetween(before, after), rates);
  assert.deepEqual(Object.values(ratesBetween(undefined, after)), Array(6).fill(null));
  assert.equal(quantile(0.99, [0, 0, 5], [100, 200]), 200);
});

test("trouble in many shards is told in a few lines", () => {
  /** @type {(id: number) => Member} */
  const silent = (id) => ({ name: `n${id}`, role: "primary", health: "unreachable", error: "refused" });
  const { state, problems } = assess(overview(...Array.from({ length: 128 }, (_, id) => ({ members: [silent(id)] }))));
  assert.deepEqual(
    [state.text, ...problems.map((problem) => problem.text)],
    [
      "Primary lost",
      "n0, n1, n2, n3, and 124 more cannot be reached from here.",
      "Shards 0, 1, 2, 3, and 124 more have no primary that answers.",
    ],
  );
  assert.equal(assess(overview({ members: [member("a")], transition: "Election" })).state.text, "Failing over");
  assert.equal(assess(overview()).state.text, "Starting");
});

test("a shard that is leaving has a goal of no slots", () => {
  const scalingIn = overview({ slots: [[0, 9999]], incoming: [[10_000, 16_383]] }, { slots: [[10_000, 16_383]] });
  assert.deepEqual([...goals(scalingIn).values()], [16_384, 0]);
});

test("numbers are short", () => {
  assert.deepEqual([0, 1023, 1536, 256 << 20].map(size), ["0 B", "1023 B", "1.5 KiB", "256 MiB"]);
  assert.deepEqual([42.4, 999.9, 12_345, 5e6].map(latency), ["42 µs", "1 ms", "12.3 ms", "5 s"]);
  assert.deepEqual([7, 59_999, 3_601_000, 9e7].map(duration), ["7 ms", "1m", "1h", "1d 1h"]);
});
