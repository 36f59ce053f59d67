// The table of shards and their members. Rows are changed in place, so focus and selection survive an update.

import { arrange, find, html, hueOf, part, rove, say, tint } from "./dom.js";
import { NONE, count, counted, duration, size } from "./format.js";
import { MANY_SHARDS, goals, slotCount } from "./summary.js";

/** @typedef {import("./api.js").Member} Member */

/** @type {Record<import("./api.js").Health, [text: string, tone: string]>} */
const HEALTH = {
  healthy: ["In sync", "good"],
  syncing: ["Copying", "busy"],
  lagging: ["Lagging", "warn"],
  detached: ["Detached", "warn"],
  stopping: ["Stopping", "warn"],
  restarted: ["Restarted", "warn"],
  unreachable: ["Unreachable", "bad"],
};

const table = find("shards", HTMLTableElement);
const head = table.createTHead();
const settleFocus = rove(table);

/** @type {Map<number, ReturnType<typeof shardRows>>} */
let shown = new Map();

function memberRow() {
  const cell = (/** @type {string} */ name) => html("td", { class: name });
  const [name, role, health, lag, keys] = ["member", "role", "health", "number lag", "number entries"].map(cell);
  const bytes = html("span");
  const memory = html("td", { class: "number memory" }, bytes);
  return {
    element: html("tr", {}, name, role, health, lag, keys, memory),
    /**
     * @param {Member | undefined} member Undefined for one that the spec asks for and the shard lacks.
     * @param {import("./api.js").Shard} shard
     * @param {import("./api.js").Settings} settings
     */
    show(member, shard, { maxMemoryBytes, maxEntries }) {
      let [text, tone] = member ? HEALTH[member.health] : ["Awaited", "idle"];
      if (member?.role === "primary" && member.health === "healthy") {
        const change = shard.transition === "Election" ? "Being replaced" : "Handing over";
        [text, tone] = shard.transition ? [change, "warn"] : ["Serving", "good"];
      }
      say(name, member?.name ?? NONE);
      say(role, member ? { primary: "Primary", replica: "Replica" }[member.role] : NONE);
      role.classList.toggle("primary", member?.role === "primary");
      say(health, text);
      health.dataset.tone = tone;
      health.title = member?.error ?? "";
      say(lag, member?.lagMs === undefined ? NONE : duration(member.lagMs));
      say(keys, member?.figures ? count(member.figures.entries) : NONE);
      say(bytes, member?.figures ? size(member.figures.bytes) : NONE);
      const { bytes: held = 0, entries = 0 } = member?.figures ?? {};
      memory.style.setProperty(
        "--full",
        `${100 * Math.max(held / maxMemoryBytes, entries / (maxEntries ?? Infinity))}%`,
      );
    },
  };
}

/** @param {number} id */
function shardRows(id) {
  const slots = html("small");
  const button = html("button", { type: "button" }, html("span", { class: "swatch" }, `Shard ${id}`), " ", slots);
  const heading = html("th", { scope: "rowgroup" }, button);
  const rows = [memberRow()];
  rows[0].element.prepend(heading);
  const element = tint(html("tbody", { "data-shard": id }), hueOf(id));
  return {
    element,
    /**
     * @param {import("./api.js").Shard} shard
     * @param {number} goal
     * @param {import("./api.js").Overview["settings"]} settings
     */
    show(shard, goal, settings) {
      const owned = slotCount(shard.slots);
      say(slots, owned === goal ? counted(owned, "slot") : `${count(owned)} → ${counted(goal, "slot")}`);
      heading.rowSpan = Math.max(shard.members.length, goal > 0 ? settings.replicasPerShard + 1 : 1);
      while (rows.length < heading.rowSpan) rows.push(memberRow());
      rows.length = heading.rowSpan;
      rows.forEach((row, index) => row.show(shard.members[index], shard, settings));
      arrange(
        element,
        rows.map((row) => row.element),
      );
    },
  };
}

/** @param {import("./api.js").Overview} overview */
export function showShards(overview) {
  const due = goals(overview);
  // In a long list, those in trouble come first.
  const isWell = (/** @type {import("./api.js").Shard} */ { members }) =>
    Number(members.length > overview.settings.replicasPerShard && members.every((it) => it.health === "healthy"));
  const many = overview.shards.length > MANY_SHARDS;
  table.parentElement?.classList.toggle("many", many);
  const ordered = many ? overview.shards.toSorted((a, b) => isWell(a) - isWell(b)) : overview.shards;
  shown = new Map(ordered.map(({ id }) => [id, shown.get(id) ?? shardRows(id)]));
  for (const shard of overview.shards) shown.get(shard.id)?.show(shard, due.get(shard.id) ?? 0, overview.settings);
  arrange(table, [head, ...[...shown.values()].map((rows) => rows.element)]);
  settleFocus();
  const members = overview.shards.flatMap((shard) => shard.members);
  const healthy = members.filter((member) => member.health === "healthy");
  say(part("nodes"), `${count(healthy.length)} of ${counted(members.length, "node")} healthy`);
}

/** @param {number | null} shard */
export function pickInTable(shard) {
  for (const [id, { element }] of shown) element.classList.toggle("picked", id === shard);
}

/** @param {(shard: number | null) => void} listener Hears of the shard under the pointer or the focus. */
export function onTableHover(listener) {
  const tell = (/** @type {Event} */ { target }) => {
    const shard = target instanceof Element ? target.closest("tbody")?.dataset.shard : undefined;
    listener(shard === undefined ? null : Number(shard));
  };
  table.addEventListener("pointerover", tell);
  table.addEventListener("focusin", tell);
  table.addEventListener("pointerleave", () => listener(null));
  table.addEventListener("focusout", () => listener(null));
}
