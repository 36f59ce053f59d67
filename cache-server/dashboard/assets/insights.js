// The advice on the cache's size, what fills it, and who is busiest. A card is there only while it has something to show.

import * as api from "./api.js";
import { html, part, say } from "./dom.js";
import { NONE, compact, counted, size } from "./format.js";

/** Each of the three questions goes to every node, and their answers change slowly. */
const PAUSE_MS = 3000;
const [MOST_PREFIXES, MOST_SENDERS] = [15, 8];

let askedMs = -Infinity;

/**
 * @param {string} name
 * @param {string[]} figures
 */
const row = (name, figures) =>
  html("li", {}, html("span", { class: "key" }, name), html("span", { class: "rate" }, figures.join(" · ")));

/** @param {api.Prefix} prefix */
function prefixRow({ db, prefix, keys, bytes, hits, misses }) {
  const ratio = hits + misses > 0 ? `${Math.round((100 * hits) / (hits + misses))}%` : NONE;
  const reads = `${ratio} hits of ${compact(hits + misses)}`;
  return row(db === 0 ? prefix : `${prefix} (database ${db})`, [size(bytes), counted(keys, "key"), reads]);
}

/** @param {api.Load} load */
function loadRow({ user, address, name, requestsPerSecond, bytesPerSecond }) {
  const who = address ? [address, name, `as ${user}`].filter(Boolean).join(" ") : `All clients of ${user}`;
  return row(who, [`${compact(requestsPerSecond)}/s`, `${size(Math.round(bytesPerSecond))}/s`]);
}

export async function refreshInsights() {
  if (performance.now() < askedMs + PAUSE_MS) return;
  askedMs = performance.now();
  // A user may lack the right to a part, and a node that does not answer is reported by the overview.
  const [{ advice }, { prefixes }, { clients, users }] = await Promise.all([
    api.sizing().catch(() => ({ advice: "" })),
    api.prefixes().catch(() => ({ prefixes: [] })),
    api.busiest().catch(() => ({ clients: [], users: [] })),
  ]);
  say(part("advice"), advice);
  part("prefix-rows").replaceChildren(...prefixes.slice(0, MOST_PREFIXES).map(prefixRow));
  part("contents").hidden = !advice && prefixes.length === 0;
  const senders = [...clients.slice(0, MOST_SENDERS), ...(users.length > 1 ? users.slice(0, MOST_SENDERS) : [])];
  part("client-rows").replaceChildren(...senders.map(loadRow));
  part("clients").hidden = senders.length === 0;
}
