// The row of live charts.

import { html, part, say, svg, tint } from "./dom.js";
import { NONE, compact, duration, latency, size } from "./format.js";

/**
 * @typedef {import("./rates.js").Rates & {atMs: number, bytes: number | null, savedBytes?: number, capacity: number}} Sample
 *
 * @typedef {object} Kind
 * @property {"requests" | "hitRate" | "p99" | "evictions" | "bytes"} field
 * @property {string} title
 * @property {number} hue
 * @property {(value: number) => string} text
 * @property {(sample: Sample) => string} unit
 * @property {(latest: Sample) => number} [top] The value at the top of the chart, where that is not the peak.
 */

/** The charts start out showing the shortest span, and widen as samples come. */
const [SHORTEST_MS, LONGEST_MS] = [15_000, 120_000];
const [WIDTH, HEIGHT, MARGIN] = [240, 50, 6];

/** @type {Kind[]} */
const KINDS = [
  { field: "requests", title: "Requests", hue: 274, text: compact, unit: () => "a second" },
  {
    field: "hitRate",
    title: "Hit rate",
    hue: 165,
    text: (it) => `${(it * 100).toFixed(1)}%`,
    unit: () => "",
    top: () => 1,
  },
  { field: "p99", title: "p99 latency", hue: 312, text: latency, unit: () => "" },
  { field: "evictions", title: "Evictions", hue: 55, text: compact, unit: () => "a second" },
  {
    field: "bytes",
    title: "Memory",
    hue: 232,
    text: size,
    unit: ({ bytes, savedBytes, capacity }) =>
      `of ${size(capacity)}${bytes && savedBytes ? `, compressed ${(1 + savedBytes / bytes).toFixed(1)}×` : ""}`,
    top: (sample) => sample.capacity,
  },
];

/** @type {Sample[]} */
let samples = [];
/**
 * Where the pointer is, from 0 at the left of any chart to 1 at its right.
 * @type {number | null}
 */
let pointer = null;

/** @param {Kind} kind */
function chart(kind) {
  const [figure, unit, aside] = [html("strong"), html("span"), html("small")];
  const fade = svg("linearGradient", { id: `fade-${kind.field}`, x2: 0, y2: 1 });
  fade.append(svg("stop", { "stop-opacity": 0.3 }), svg("stop", { offset: 1, "stop-opacity": 0.02 }));
  const area = svg("path", { fill: `url(#${fade.id})` });
  const [line, cursor] = [svg("path", { class: "line" }), svg("path", { class: "cursor" })];
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" };
  const card = html("div", { class: "card chart", id: `chart-${kind.field}` }, html("h2", {}, kind.title, " ", aside));
  card.append(html("p", {}, figure, " ", unit), svg("svg", frame, fade, area, line, cursor));
  card.addEventListener("pointermove", (event) => {
    const { left, width } = card.getBoundingClientRect();
    point((event.clientX - left) / width);
  });
  card.addEventListener("pointerleave", () => point(null));
  part("charts").append(tint(card, kind.hue));

  /** @param {Sample} latest */
  return (latest) => {
    const spanMs = Math.min(Math.max(latest.atMs - (samples[1] ?? latest).atMs, SHORTEST_MS), LONGEST_MS);
    const peak = Math.max(...samples.map((sample) => sample[kind.field] ?? 0));
    const x = (/** @type {Sample} */ sample) => WIDTH * (1 - (latest.atMs - sample.atMs) / spanMs);
    const y = (/** @type {number} */ value) =>
      HEIGHT - MARGIN - ((HEIGHT - 2 * MARGIN) * value) / (Math.max(kind.top?.(latest) ?? 0, peak) || 1);
    /** @type {[number, number][][]} */
    const runs = [[]];
    for (const sample of samples) {
      const value = sample[kind.field];
      if (value === null) runs.push([]);
      else runs[runs.length - 1].push([x(sample), y(value)]);
    }
    // A lone sample is a short dash.
    const drawn = runs
      .filter((run) => run.length > 0)
      .map((run) => (run[1] ? run : [[run[0][0] - 4, run[0][1]], ...run]));
    line.setAttribute("d", drawn.map((run) => `M${run.join("L")}`).join(""));
    area.setAttribute("d", drawn.map((run) => `M${run[0][0]},${HEIGHT}L${run.join("L")}V${HEIGHT}Z`).join(""));

    const distance = (/** @type {Sample} */ sample) => Math.abs(x(sample) - WIDTH * (pointer ?? 1));
    const shown = samples.reduce((best, sample) => (distance(sample) < distance(best) ? sample : best));
    const value = shown[kind.field];
    cursor.setAttribute("d", shown === latest ? "" : `M${x(shown)},0V${HEIGHT}`);
    say(figure, value === null ? NONE : kind.text(value));
    say(unit, value === null ? "" : kind.unit(shown));
    if (shown === latest) say(aside, peak > 0 ? `peak ${kind.text(peak)}` : "");
    else say(aside, `${duration(latest.atMs - shown.atMs)} ago`);
  };
}

const charts = KINDS.map(chart);

/** @param {number | null} place */
function point(place) {
  pointer = place;
  const latest = samples.at(-1);
  if (latest) charts.forEach((draw) => draw(latest));
}

/** @param {Sample} sample */
export function addSample(sample) {
  samples = [...samples.filter((it) => sample.atMs - it.atMs <= LONGEST_MS + SHORTEST_MS), sample];
  point(pointer);
}

/**
 * Breaks the lines, for a time of which nothing is known.
 * @param {number} atMs
 */
export function addGap(atMs) {
  const rates = { requests: null, hitRate: null, p99: null, evictions: null, zoneBytes: null, crossZoneBytes: null };
  addSample({ atMs, ...rates, bytes: null, capacity: 0 });
}
