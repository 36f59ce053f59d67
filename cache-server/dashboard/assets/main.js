// Polls the node, and hands each overview to the parts of the page.

import * as api from "./api.js";
import { refreshChosen, startSearch } from "./browser.js";
import { addGap, addSample } from "./charts.js";
import { askForPassword } from "./dialogs.js";
import { html, part, say } from "./dom.js";
import { showEvents } from "./events.js";
import { refreshHotKeys } from "./hot.js";
import { refreshInsights } from "./insights.js";
import { ratesBetween } from "./rates.js";
import { onRingHover, pickOnRing, showRing } from "./ring.js";
import { onTableHover, pickInTable, showShards } from "./shards.js";
import { refreshSpanningKeys } from "./spanning.js";
import { assess, cacheName, totals } from "./summary.js";
import { showZones } from "./zones.js";

/** Each poll makes the node ask every other, so a large cache is polled less often. */
const [LEAST_PAUSE_MS, PAUSE_PER_NODE_MS] = [1000, 10];
/** A node waits a second for the others, so one that is silent for this long is in trouble itself. */
const PATIENCE_MS = 3000;
const THEME_KEY = "ringcache-theme";

/** @param {ReturnType<typeof assess>} assessment */
function showState({ state, problems }) {
  say(part("state"), state.text);
  part("state").dataset.tone = state.tone;
  const list = part("problems");
  if (list.textContent !== problems.map((problem) => problem.text).join("")) {
    list.replaceChildren(...problems.map(({ tone, text }) => html("li", { "data-tone": tone }, text)));
  }
}

/**
 * @param {api.Overview} overview
 * @param {api.Overview | undefined} before
 */
function show(overview, before) {
  const { settings, epoch, node, version } = overview;
  const { bytes, savedBytes, capacity } = totals(overview);
  document.title = `${cacheName(overview)} · ringcache`;
  say(part("name"), cacheName(overview));
  const facts = [settings.eviction, `${settings.writeConcern} writes`, `epoch ${epoch}`, `v${version} on ${node}`];
  say(part("facts"), facts.join(" · "));
  showState(assess(overview));
  const rates = ratesBetween(before, overview);
  addSample({ ...rates, atMs: Date.now(), bytes, savedBytes, capacity });
  showZones(overview, rates);
  showRing(overview);
  showShards(overview);
  showEvents(overview);
  refreshChosen();
  part("main").classList.remove("stale");
  if (part("main").hidden) {
    part("main").hidden = false;
    startSearch();
  }
}

/**
 * @param {unknown} error
 * @param {Date | undefined} heard
 */
function showSilence(error, heard) {
  const since = heard ? ` This is the cache as it was at ${heard.toLocaleTimeString()}.` : "";
  const trouble = error instanceof api.Unreachable ? "cannot be reached" : `gives no overview: ${api.reason(error)}`;
  const text = `The node that serves this page ${trouble}.${since} Trying again.`;
  showState({ state: { tone: "bad", text: "Disconnected" }, problems: [{ tone: "bad", text }] });
  part("main").classList.add("stale");
}

async function poll() {
  /** @type {api.Overview | undefined} */
  let last;
  /** @type {Date | undefined} */
  let heard;
  /** @type {Promise<unknown> | undefined} */
  let extras;
  const forget = () => {
    if (last) addGap(Date.now());
    last = undefined;
  };
  for (;;) {
    const nodes = last?.shards.flatMap((shard) => shard.members).length ?? 0;
    const late = setTimeout(showSilence, PATIENCE_MS + nodes * PAUSE_PER_NODE_MS, new api.Unreachable(), heard);
    try {
      const overview = await api.overview().finally(() => clearTimeout(late));
      show(overview, last);
      [last, heard] = [overview, new Date()];
      // The next overview does not wait for these, or a node that froze now would go unnoticed.
      const parts = [refreshHotKeys, refreshSpanningKeys, refreshInsights];
      extras ??= Promise.all(parts.map((refresh) => refresh())).finally(() => (extras = undefined));
    } catch (error) {
      forget();
      if (error instanceof api.Unauthorized) {
        showState({ state: { tone: "warn", text: "Locked" }, problems: [] });
        await askForPassword();
        continue;
      }
      showSilence(error, heard);
    }
    await new Promise((resolve) => setTimeout(resolve, Math.max(LEAST_PAUSE_MS, nodes * PAUSE_PER_NODE_MS)));
    if (document.hidden) {
      forget();
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  }
}

/** The system's theme holds until the user picks the other. */
function offerThemes() {
  const [system, { dataset }] = [matchMedia("(prefers-color-scheme: dark)"), document.documentElement];
  const other = () => ((dataset.theme ?? (system.matches ? "dark" : "light")) === "dark" ? "light" : "dark");
  const label = () => say(part("theme"), other() === "dark" ? "Dark theme" : "Light theme");
  /** @param {(storage: Storage) => void} use */
  const withStorage = (use) => {
    try {
      use(localStorage);
    } catch {
      // The browser keeps nothing for this site, so the choice lasts as long as the page.
    }
  };
  withStorage((storage) => {
    const kept = storage.getItem(THEME_KEY);
    if (kept) dataset.theme = kept;
  });
  part("theme").addEventListener("click", () => {
    const theme = (dataset.theme = other());
    withStorage((storage) => storage.setItem(THEME_KEY, theme));
    label();
  });
  system.addEventListener("change", label);
  label();
}

for (const onHover of [onRingHover, onTableHover]) {
  onHover((shard) => {
    pickOnRing(shard);
    pickInTable(shard);
  });
}
offerThemes();
poll();
