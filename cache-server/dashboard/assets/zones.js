// The traffic between nodes, by zone. The card is there only while the members' zones are known.

import { html, part } from "./dom.js";
import { NONE, counted, size } from "./format.js";

/**
 * @param {import("./api.js").Overview} overview
 * @param {import("./rates.js").Rates} rates
 */
export function showZones({ shards, settings }, { zoneBytes, crossZoneBytes }) {
  const zones = shards.flatMap((shard) => shard.members).flatMap((member) => member.zone ?? []);
  const row = (/** @type {string} */ name, /** @type {string} */ figure) =>
    html("li", {}, html("span", { class: "key" }, name), html("span", { class: "rate" }, figure));
  const rate = (/** @type {number | null} */ bytes) => (bytes === null ? NONE : `${size(Math.round(bytes))}/s`);
  const members = (/** @type {string} */ zone) => counted(zones.filter((other) => other === zone).length, "node");
  part("zone-rows").replaceChildren(
    row("Inside a zone", rate(zoneBytes)),
    row("Between zones", rate(crossZoneBytes)),
    ...[...new Set(zones)].sort().map((zone) => row(zone, members(zone))),
  );
  part("zone-advice").hidden = settings.reads === "Nearest" || new Set(zones).size < 2;
  part("zones").hidden = zones.length === 0;
}
