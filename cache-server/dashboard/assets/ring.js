// The ring: every slot in its owner's colour, each shard's share, and the slots that are on their way.

import { find, hueOf, part, say, svg, tint } from "./dom.js";
import { count, counted } from "./format.js";
import { MANY_SHARDS, SLOTS, goals, primaryOf, slotCount, totals } from "./summary.js";

/** @typedef {import("./api.js").Overview} Overview */

const RADIUS = { moving: 184.5, incoming: 180.5, owned: 160, exact: 160, share: 130, flow: 116 };
/** In slots: the space between two shares, and the least share that has room for its number. */
const [GAP, LABELLED] = [50, 420];
/** In slots: a lone slot that matters must still be seen. */
const LEAST_SEEN = 12;
/** Many shards' slots are far thinner than a pixel and would blur to grey, so then one in this many is drawn. */
const SAMPLE = 64;

const [ring, motion] = [find("ring", SVGSVGElement), find("motion", SVGSVGElement)];
const progress = find("progress", HTMLProgressElement);

/** @type {Overview | undefined} */
let shown;
/** @type {number | null} */
let picked = null;
/** The most slots that were waiting since the ring was last at rest. */
let mostToMove = 0;

/**
 * Slot 0 is at the top, and the ring runs clockwise.
 * @param {number} slot
 * @param {number} radius
 */
function at(slot, radius) {
  const angle = (2 * Math.PI * slot) / SLOTS;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((it) => it.toFixed(2));
}

/**
 * In two halves, because one arc cannot be a whole circle.
 * @param {number} from
 * @param {number} to
 * @param {number} radius
 */
function arc(from, to, radius) {
  const ends = to - from > SLOTS / 2 ? [(from + to) / 2, to] : [to];
  return `M${at(from, radius)}${ends.map((end) => `A${radius},${radius} 0 0 1 ${at(end, radius)}`).join("")}`;
}

/**
 * @param {"owned" | "exact" | "incoming" | "moving"} name
 * @param {import("./api.js").Ranges} ranges
 * @param {number} least
 */
function band(name, ranges, least = 0) {
  const arcs = ranges.map(([first, last]) => arc(first, Math.max(last + 1, first + least), RADIUS[name]));
  return svg("path", { class: name, d: arcs.join("") });
}

/**
 * @param {import("./api.js").Ranges} ranges
 * @returns {import("./api.js").Ranges} A mark for each of the sample's slots that is among them.
 */
function sample(ranges) {
  return ranges.flatMap(([first, last]) => {
    const [from, to] = [Math.ceil(first / SAMPLE), Math.floor(last / SAMPLE)];
    /** @type {(n: number) => [number, number]} */
    const mark = (n) => [n * SAMPLE, (n + 0.7) * SAMPLE];
    return Array.from({ length: to - from + 1 }, (_, n) => mark(from + n));
  });
}

/** @param {Overview} overview */
function draw(overview) {
  // Each share has room for what the shard owns or will own, whichever is more, so a new shard is seen to fill.
  const due = goals(overview);
  const rooms = overview.shards.map((shard) => Math.max(slotCount(shard.slots), due.get(shard.id) ?? 0));
  const scale = SLOTS / rooms.reduce((sum, room) => sum + room, 0);
  const gap = rooms.length > 1 ? Math.min(GAP, SLOTS / rooms.length / 5) : 0;
  const [middles, many] = [new Map(), rooms.length > MANY_SHARDS];
  let start = 0;
  const groups = overview.shards.map((shard, index) => {
    const [from, length] = [start + gap / 2, Math.max(rooms[index] * scale - gap, 0)];
    const filled = from + (length * slotCount(shard.slots)) / (rooms[index] || 1);
    start += rooms[index] * scale;
    middles.set(shard.id, from + length / 2);
    const group = svg("g", { "data-shard": shard.id }, band("incoming", shard.incoming));
    if (many) group.append(band("owned", sample(shard.slots)), band("exact", shard.slots, LEAST_SEEN));
    else group.append(band("owned", shard.slots));
    group.append(svg("path", { class: "awaited", d: arc(filled, from + length, RADIUS.share) }));
    group.append(svg("path", { class: "share", d: arc(from, filled, RADIUS.share) }));
    if (filled - from >= LABELLED) {
      const [x, y] = at((from + filled) / 2, RADIUS.share);
      group.append(svg("text", { x, y }, String(shard.id)));
    }
    return tint(group, hueOf(shard.id));
  });
  ring.replaceChildren(...groups);
  say(part("legend"), `Outside: who owns ${many ? `every ${SAMPLE}th` : "each"} slot. Inside: the shares.`);
  ring.setAttribute("aria-label", `The ring, shared by ${counted(groups.length, "shard")}`);

  const flights = overview.moves.flatMap(({ from, to, slots }) => {
    const flow = svg("path", { class: "flow", d: course(middles.get(from), middles.get(to)) });
    return [tint(band("moving", slots, LEAST_SEEN), hueOf(to)), tint(flow, hueOf(from))];
  });
  motion.replaceChildren(...flights);
}

/**
 * A curve from one share to another by the shorter way, which dips inward and keeps clear of the figure at the hub.
 * @param {number} from
 * @param {number} to
 */
function course(from, to) {
  const turn = ((to - from + SLOTS * 1.5) % SLOTS) - SLOTS / 2;
  const dip = 12 + (52 * Math.abs(turn)) / SLOTS;
  const steps = Array.from({ length: 41 }, (_, step) => step / 40);
  return `M${steps.map((it) => at(from + turn * it, RADIUS.flow - dip * Math.sin(Math.PI * it) ** 0.6)).join("L")}`;
}

/** @param {Overview} overview */
function label(overview) {
  const shard = overview.shards.find((it) => it.id === picked);
  ring.classList.toggle("picking", shard !== undefined);
  for (const group of ring.querySelectorAll("g")) group.classList.toggle("picked", group.dataset.shard === `${picked}`);
  if (shard) {
    const keys = primaryOf(shard)?.figures?.entries;
    say(part("hub-figure"), `Shard ${shard.id}`);
    const slots = counted(slotCount(shard.slots), "slot");
    say(part("hub-caption"), keys === undefined ? slots : `${slots}, ${counted(keys, "key")}`);
  } else {
    const { keys } = totals(overview);
    say(part("hub-figure"), count(keys));
    say(part("hub-caption"), `${keys === 1 ? "key" : "keys"} in ${counted(overview.shards.length, "shard")}`);
  }
}

/** @param {Overview} overview */
export function showRing(overview) {
  if (shown?.epoch !== overview.epoch || shown.node !== overview.node) draw(overview);
  shown = overview;
  label(overview);

  const { toMove } = totals(overview);
  const moving = overview.moves.reduce((sum, move) => sum + slotCount(move.slots), 0);
  mostToMove = toMove > 0 ? Math.max(mostToMove, toMove) : 0;
  part("rebalance").hidden = toMove === 0;
  part("legend").hidden = toMove > 0;
  say(part("to-move"), `${counted(toMove, "slot")} to move`);
  say(part("moving"), moving > 0 ? `${count(moving)} in motion` : "waiting to start");
  progress.value = mostToMove > 0 ? 1 - toMove / mostToMove : 0;
}

/** @param {number | null} shard The one to set off from the others. */
export function pickOnRing(shard) {
  picked = shard;
  if (shown) label(shown);
}

/** @param {(shard: number | null) => void} listener */
export function onRingHover(listener) {
  ring.addEventListener("pointerover", ({ target }) => {
    const shard = target instanceof Element ? target.closest("g")?.dataset.shard : undefined;
    listener(shard === undefined ? null : Number(shard));
  });
  ring.addEventListener("pointerleave", () => listener(null));
}

/** @param {number | null} slot */
export function pinSlot(slot) {
  const pin = find("pin", SVGGElement);
  if (slot === null) return pin.replaceChildren();
  const [cx, cy] = at(slot + 0.5, RADIUS.moving + 5);
  pin.replaceChildren(
    svg("path", { d: `M${at(slot + 0.5, RADIUS.owned - 19)}L${cx},${cy}` }),
    svg("circle", { cx, cy, r: 4.5 }),
  );
}
