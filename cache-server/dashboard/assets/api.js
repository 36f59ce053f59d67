// The node's HTTP API. Addresses are relative, so the page also works behind a proxy that adds a prefix.

import { fromBlob, toBlob } from "./bytes.js";

/**
 * @typedef {import("./bytes.js").Bytes} Bytes
 * @typedef {import("./bytes.js").JsonBytes} JsonBytes
 * @typedef {[first: number, last: number][]} Ranges
 * @typedef {"healthy" | "syncing" | "lagging" | "detached" | "stopping" | "restarted" | "unreachable"} Health
 *
 * @typedef {object} Figures
 * @property {string} incarnation
 * @property {number} clockMs
 * @property {number} entries
 * @property {number} bytes
 * @property {number} [savedBytes] By compression. Nodes of the first release do not say.
 * @property {Record<"commands" | "hits" | "misses" | "evictions" | "refusals" | "zoneBytes" | "crossZoneBytes", number>} counters
 * @property {number[]} latency
 *
 * @typedef {object} Member
 * @property {string} name
 * @property {"primary" | "replica"} role
 * @property {Health} health
 * @property {string} [zone]
 * @property {string} [error]
 * @property {number} [lagMs]
 * @property {Figures} [figures]
 *
 * @typedef {object} Shard
 * @property {number} id
 * @property {Ranges} slots
 * @property {Ranges} incoming
 * @property {"Election" | "Handover" | null} transition
 * @property {Member[]} members
 *
 * @typedef {object} Settings
 * @property {number} replicasPerShard
 * @property {number} maxMemoryBytes
 * @property {number | null} [maxEntries]
 * @property {string} eviction
 * @property {string} writeConcern
 * @property {string} [reads]
 *
 * @typedef {object} PastEvent
 * @property {string} reason
 * @property {string} message
 * @property {boolean} warning
 * @property {boolean} loss
 * @property {boolean} concerning Whether it keeps the cache from being called healthy.
 * @property {number} unixMs
 * @property {number} ageMs
 *
 * @typedef {object} Overview
 * @property {string} version
 * @property {string} node
 * @property {number} epoch
 * @property {Settings} settings
 * @property {PastEvent[]} [events] Newest first. Nodes before release 0.3 do not say.
 * @property {number[]} latencyBucketsMicros
 * @property {Shard[]} shards
 * @property {{from: number, to: number, slots: Ranges}[]} moves
 *
 * @typedef {"hash" | "set" | "zset" | "list" | "stream"} CollectionType
 * @typedef {{field?: Bytes, value: Bytes, score?: string, ttlMs?: number, cut: boolean}} Item
 * @typedef {{type: "string", length: number, ttlMs: number | null, start: Bytes, digest?: string}} StringValue
 * @typedef {{type: CollectionType, length: number, ttlMs: number | null, bytes: number, members: Item[]}} Collection
 *
 * @typedef {{db: number, prefix: string, keys: number, bytes: number, hits: number, misses: number}} Prefix
 * @typedef {{user: string, address?: string, name?: string, requestsPerSecond: number, bytesPerSecond: number}} Load
 *
 * @typedef {object} Inspection
 * @property {number} slot
 * @property {number | null} shard
 * @property {StringValue | Collection | null} value
 */

/** Longer than a request waits out a failover with the default timeout. */
const DEADLINE_MS = 15_000;

/** Only here, never in storage: every port-forward to localhost:8080 is the same origin. */
let authorization = "";

/** The database that keys are listed, read and written in. */
let db = "0";

export class Unauthorized extends Error {}
export class Unreachable extends Error {}

/**
 * @param {string} user Empty for the default user.
 * @param {string} password
 */
export function logIn(user, password) {
  // A header carries bytes, and the node compares them with UTF-8.
  const bytes = (/** @type {string} */ text) => String.fromCharCode(...new TextEncoder().encode(text));
  authorization = user ? `Basic ${btoa(bytes(`${user}:${password}`))}` : `Bearer ${bytes(password)}`;
}

/** @param {string} number */
export function useDatabase(number) {
  db = number;
}

/**
 * @param {string} path
 * @param {Bytes | string} [body] Makes it a POST.
 * @returns {Promise<any>}
 */
async function call(path, body) {
  const headers = authorization ? { authorization } : undefined;
  const request = { method: body === undefined ? "GET" : "POST", headers, body };
  let response, text;
  try {
    response = await fetch(path, { ...request, signal: AbortSignal.timeout(DEADLINE_MS) });
    text = await response.text();
  } catch (cause) {
    throw new Unreachable("the node does not answer", { cause });
  }
  if (response.status === 401) throw new Unauthorized("the password is not right");
  const answer = response.headers.get("content-type") === "application/json" ? JSON.parse(text) : undefined;
  if (!response.ok) throw new Error(answer?.message ?? `the node answered ${response.status}`);
  return answer;
}

/**
 * Writes go in a batch, which can name any key. A path cannot: the browser would resolve the key `..`.
 * @param {object} operation
 * @returns {Promise<{deleted?: boolean, stored?: boolean, changed?: boolean}>}
 */
async function write(operation) {
  const [result] = (await call(`batch?db=${db}`, JSON.stringify({ operations: [operation] }))).results;
  if (result.error) throw new Error(result.message);
  return result;
}

/** @returns {Promise<Overview>} */
export const overview = () => call("cluster/overview");

/** @returns {Promise<{groups: {keys: string[], perMinute: number}[]}>} */
export const crossShard = () => call("cluster/cross-shard");

/** @returns {Promise<{advice: string}>} */
export const sizing = () => call("cluster/sizing");

/** @returns {Promise<{prefixes: Prefix[]}>} */
export const prefixes = () => call("cluster/prefixes");

/** @returns {Promise<{clients: Load[], users: Load[]}>} */
export const busiest = () => call("cluster/clients");

/** @param {number} limit */
export async function hotKeys(limit) {
  /** @type {{keys: {db?: number, key: JsonBytes, rate: number}[], complete: boolean}} */
  const { keys, complete } = await call(`cluster/hot-keys?limit=${limit}`);
  return { keys: keys.map(({ db = 0, key, rate }) => ({ db, key: fromBlob(key), rate })), complete };
}

/**
 * @param {string} pattern
 * @param {string} type Empty for all.
 * @param {string} cursor
 * @param {number} limit
 */
export async function list(pattern, type, cursor, limit) {
  const query = new URLSearchParams({ db, pattern, cursor, limit: String(limit), ...(type ? { type } : {}) });
  /** @type {{keys: JsonBytes[], cursor: string | null}} */
  const page = await call(`keys?${query}`);
  return { keys: page.keys.map(fromBlob), cursor: page.cursor };
}

/**
 * @param {Bytes} key
 * @returns {Promise<Inspection>}
 */
export async function inspect(key) {
  const { slot, shard, value } = await call(`inspect?db=${db}`, key);
  if (value?.type === "string") value.start = fromBlob(value.start);
  for (const member of value?.members ?? []) {
    member.value = fromBlob(member.value);
    if ("field" in member) member.field = fromBlob(member.field);
  }
  return { slot, shard, value };
}

/**
 * @param {Bytes} key
 * @param {Bytes} value
 * @param {{ttl?: string, keepTtl?: boolean, ifAbsent?: boolean, ifDigest?: string}} options
 * @returns {Promise<boolean | undefined>} Whether its conditions held.
 */
export const set = async (key, value, options) =>
  (await write({ op: "set", key: toBlob(key), value: toBlob(value), ...options })).stored;

/**
 * @param {Bytes} key
 * @param {string | undefined} ttl Undefined for no expiry.
 */
export const expire = async (key, ttl) => (await write({ op: "expire", key: toBlob(key), ttl })).changed;

/** @param {Bytes} key */
export const remove = async (key) => (await write({ op: "delete", key: toBlob(key) })).deleted;

/** @returns {Promise<void>} */
export const flush = () => call("flush", "");

/** @param {unknown} error */
export const reason = (error) => (error instanceof Error ? error.message : String(error));
