// What an overview comes to: totals, the state in a word, and what is wrong.

import { count, counted, duration } from "./format.js";

/**
 * @typedef {import("./api.js").Overview} Overview
 * @typedef {import("./api.js").Shard} Shard
 * @typedef {{tone: "good" | "busy" | "warn" | "bad", text: string}} Finding
 */

export const SLOTS = 16_384;
/** More than this do not fit the table unscrolled, nor can their slots be told apart on the ring. */
export const MANY_SHARDS = 8;
const MAX_NAMED = 4;

/** @param {import("./api.js").Ranges} ranges */
export const slotCount = (ranges) => ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** @param {Shard} shard */
export const primaryOf = (shard) => shard.members.find((member) => member.role === "primary");

/** @param {Overview} overview */
export const cacheName = (overview) => overview.node.replace(/-shard-\d+-\d+$/, "");

/**
 * Replicas repeat their primary's keys, so each shard counts once: by its primary, or else by a replica.
 * @param {Overview} overview
 */
export function totals({ shards, settings }) {
  const copies = shards.map((it) => primaryOf(it)?.figures ?? it.members.find((member) => member.figures)?.figures);
  return {
    keys: copies.reduce((sum, figures) => sum + (figures?.entries ?? 0), 0),
    bytes: copies.reduce((sum, figures) => sum + (figures?.bytes ?? 0), 0),
    savedBytes: copies.reduce((sum, figures) => sum + (figures?.savedBytes ?? 0), 0),
    capacity: shards.length * settings.maxMemoryBytes,
    toMove: shards.reduce((sum, shard) => sum + slotCount(shard.incoming), 0),
  };
}

/**
 * How many slots each shard will own when the rebalance is done.
 * @param {Overview} overview
 */
export function goals({ shards }) {
  const leaving = new Uint8Array(SLOTS);
  for (const [first, last] of shards.flatMap((shard) => shard.incoming)) leaving.fill(1, first, last + 1);
  const lost = (/** @type {Shard} */ { slots }) =>
    slots.reduce((sum, [first, last]) => leaving.subarray(first, last + 1).reduce((a, b) => a + b, sum), 0);
  return new Map(shards.map((it) => [it.id, slotCount(it.slots) + slotCount(it.incoming) - lost(it)]));
}

/** @param {(string | number)[]} names */
function listed(names) {
  const more = names.length > MAX_NAMED ? [`${names.length - MAX_NAMED} more`] : [];
  return new Intl.ListFormat("en").format([...names.slice(0, MAX_NAMED).map(String), ...more]);
}

/** For how long after a refused write the cache is said to be refusing them. */
const REFUSING_MS = 30_000;

/**
 * Each process's count of refused writes, and when that last rose by its own clock.
 * @type {Map<string, {refusals: number, atMs: number}>}
 */
let refusalsSeen = new Map();

/**
 * The processes that have refused a write lately. One that had before the page opened is told of by an event.
 * @param {Overview} overview
 */
function refusing({ shards }) {
  const all = shards.flatMap((shard) => primaryOf(shard)?.figures ?? []);
  const seen = (/** @type {import("./api.js").Figures} */ { incarnation, clockMs, counters: { refusals } }) => {
    const before = refusalsSeen.get(incarnation) ?? { refusals, atMs: -Infinity };
    return /** @type {const} */ ([incarnation, refusals > before.refusals ? { refusals, atMs: clockMs } : before]);
  };
  refusalsSeen = new Map(all.map(seen));
  return new Set(all.filter((it) => it.clockMs - (refusalsSeen.get(it.incarnation)?.atMs ?? 0) < REFUSING_MS));
}

/**
 * @param {Overview} overview
 * @returns {{state: Finding, problems: Finding[]}}
 */
export function assess(overview) {
  const { shards, settings, node } = overview;
  /** @type {Finding[]} */
  const problems = [];
  /**
   * @param {Finding["tone"]} tone
   * @param {string} what
   * @param {(shard: Shard) => boolean} holds
   */
  const report = (tone, what, holds) => {
    // A shard without slots is on its way in or out, and nothing depends on it.
    const ids = shards.filter((shard) => shard.slots.length > 0 && holds(shard)).map((shard) => shard.id);
    if (ids.length > 0) {
      problems.push({
        tone,
        text: `${ids.length > 1 ? `Shards ${listed(ids)} have` : `Shard ${ids[0]} has`} ${what}.`,
      });
    }
    return ids.length > 0;
  };
  const silent = shards.flatMap((shard) => shard.members).filter((member) => member.health === "unreachable");
  if (silent.length > 0) {
    const why = silent.length === 1 ? `: ${silent[0].error}` : "";
    problems.push({
      tone: "bad",
      text: `${listed(silent.map((it) => it.name))} cannot be reached from ${node}${why}.`,
    });
  }
  const serves = (/** @type {Shard} */ it) => it.transition !== "Election" && primaryOf(it)?.figures !== undefined;
  const inSync = (/** @type {Shard} */ it) => it.members.filter((m) => m.role === "replica" && m.health === "healthy");
  const down = report("bad", "no primary that answers", (shard) => !serves(shard));
  const wanted = settings.replicasPerShard;
  const lack = wanted === 1 ? "no replica in sync" : `fewer than ${counted(wanted, "replica")} in sync`;
  report("warn", lack, (shard) => serves(shard) && inSync(shard).length < wanted);
  const isDegraded = problems.length > 0;

  const full = refusing(overview);
  const noRoom = "no room left and nothing that may be evicted, so writes are refused";
  const refuses = report("bad", noRoom, (shard) => [...full].some((figures) => figures === primaryOf(shard)?.figures));
  const most = settings.maxEntries ?? Infinity;
  const atLimit = `the ${count(most)} keys that maxEntries allows, however much memory is free`;
  report("busy", atLimit, (shard) => (primaryOf(shard)?.figures?.entries ?? 0) >= most);
  const concerns = overview.events?.filter((event) => event.concerning) ?? [];
  const loss = concerns.find((event) => event.loss);
  if (loss) problems.push({ tone: "bad", text: `Keys were lost ${ago(loss.ageMs)}: ${loss.message}.` });

  if (shards.length === 0) {
    problems.push({ tone: "warn", text: `${node} has not been given the ring yet.` });
    return { state: { tone: "warn", text: "Starting" }, problems };
  }
  if (down) {
    const electing = shards.some((shard) => shard.transition === "Election");
    return { state: { tone: "bad", text: electing ? "Failing over" : "Primary lost" }, problems };
  }
  /** @type {[holds: unknown, Finding["tone"], text: string][]} */
  const states = [
    [loss, "bad", "Data lost"],
    [refuses, "bad", "Refusing writes"],
    [isDegraded, "warn", "Degraded"],
    [shards.some((shard) => shard.incoming.length > 0), "busy", "Rebalancing"],
    [concerns.length > 0, "warn", "Recovered"],
  ];
  const [, tone, text] = states.find(([holds]) => holds) ?? [true, "good", "Healthy"];
  return { state: { tone, text }, problems };
}

/**
 * In whole minutes, so that a screen reader is not told again each second.
 * @param {number} ms
 */
export const ago = (ms) => (ms < 60_000 ? "just now" : `${duration(ms - (ms % 60_000))} ago`);
