// What has happened to the cache. The card is there only once something has.

import { html, part } from "./dom.js";
import { ago } from "./summary.js";

const list = part("events");

/** @param {import("./api.js").PastEvent} event */
function row({ reason, message, warning, loss, unixMs, ageMs }) {
  const at = new Date(unixMs);
  const time = html("time", { datetime: at.toISOString() }, `${at.toLocaleString()}, ${ago(ageMs)}`);
  const tone = loss ? "bad" : warning ? "warn" : "idle";
  return html("li", { "data-tone": tone }, html("strong", {}, reason), " ", html("span", {}, message), " ", time);
}

/** @param {import("./api.js").Overview} overview */
export function showEvents({ events = [] }) {
  const rows = events.map(row);
  if (list.textContent !== rows.map((it) => it.textContent).join("")) list.replaceChildren(...rows);
  part("history").hidden = rows.length === 0;
}
