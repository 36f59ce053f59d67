// The first members of a hash, a set, a sorted set, a list or a stream, as a table.

import { escaped } from "./bytes.js";
import { html } from "./dom.js";
import { counted, duration } from "./format.js";

/**
 * @typedef {import("./api.js").Collection} Collection
 * @typedef {import("./api.js").Item} Item
 * @typedef {[title: string, cell: (item: Item, index: number) => string]} Column
 */

export const TYPE_NAMES = {
  string: "String",
  hash: "Hash",
  set: "Set",
  zset: "Sorted set",
  list: "List",
  stream: "Stream",
};
const NOUNS = { hash: "field", set: "member", zset: "member", list: "element", stream: "record" };

/** @param {Item} item */
const value = (item) => escaped(item.value) + (item.cut ? "…" : "");

/** @param {Item} item */
const field = (item) => (item.field ? escaped(item.field) : "");

/** @type {Record<Collection["type"], Column[]>} */
const COLUMNS = {
  hash: [
    ["Field", field],
    ["Value", value],
    ["Expires in", (item) => (item.ttlMs === undefined ? "" : duration(item.ttlMs))],
  ],
  set: [["Member", value]],
  zset: [
    ["Score", (item) => item.score ?? ""],
    ["Member", value],
  ],
  list: [
    ["Index", (_, index) => String(index)],
    ["Element", value],
  ],
  stream: [
    ["Id", field],
    ["Fields", value],
  ],
};

/** @param {Collection} collection */
export const countOf = ({ type, length }) => counted(length, NOUNS[type]);

/** @param {Collection} collection */
export function memberTable({ type, members }) {
  const columns = COLUMNS[type];
  const titles = columns.map(([title]) => html("th", { scope: "col" }, title));
  const rows = members.map((item, at) => html("tr", {}, ...columns.map(([, cell]) => html("td", {}, cell(item, at)))));
  return html("table", {}, html("thead", {}, html("tr", {}, ...titles)), html("tbody", {}, ...rows));
}
