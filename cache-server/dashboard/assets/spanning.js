// The keys that work across shards uses together. The card is there only while there is such work.

import * as api from "./api.js";
import { html, part } from "./dom.js";
import { count } from "./format.js";

export async function refreshSpanningKeys() {
  // A node that does not answer is reported by the overview.
  const { groups } = await api.crossShard().catch(() => ({ groups: [] }));
  const rows = groups.map(({ keys, perMinute }) => {
    const names = keys.map((key) => html("span", { class: "key" }, key));
    return html("li", {}, ...names, html("span", { class: "rate" }, count(perMinute)));
  });
  part("spanning-keys").replaceChildren(...rows);
  part("spanning").hidden = rows.length === 0;
}
