// Takes the manual's pictures: a real cluster under made-up traffic, while it goes from three shards to four.
//   node tests/screenshots.js FOLDER

import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { open, search, shows } from "./pages.js";
import { batch, cluster } from "./servers.js";

const KEYS = 60_000;
const KINDS = ["user", "product", "session", "cart", "page"];

/** @param {number} n */
const keyOf = (n) => `${KINDS[n % KINDS.length]}:${1000 + ((n * 7919) % 100_003)}`;

/** @param {number} n */
function store(n) {
  const seen = Array.from({ length: 2 + (n % 9) }, (_, index) => keyOf(5 * (n + index) + 1));
  const value = { name: "Ada Lovelace", email: "ada@example.com", plan: "team", locale: "en-GB", seen };
  return {
    op: "set",
    key: keyOf(n),
    value: JSON.stringify(value, null, 2).replace(/\n {4}|\n {2}(?=])/g, " "),
    ttl: "1h",
  };
}

test("screenshots", async (t) => {
  const spec = { shards: 3, maxMemory: "8Mi", maxEntries: 16_000, rebalance: { maxBandwidth: "64Ki" } };
  const demo = await cluster(t, spec);
  for (let last = KEYS; last > 0; last -= 2000) {
    await batch(
      demo.url,
      Array.from({ length: 2000 }, (_, n) => store(last - n - 1)),
    );
  }
  let running = true;
  const traffic = async () => {
    for (let tick = 0; running; tick++) {
      const length = Math.round(60 + 14 * Math.sin(tick / 130) + 8 * Math.sin(tick / 37));
      const wanted = Array.from({ length }, () => Math.floor((20 * KEYS) ** Math.random()) - 1);
      const results = await batch(
        demo.url,
        wanted.map((n) => ({ op: "get", key: keyOf(n) })),
      );
      await Promise.all([batch(demo.url, wanted.filter((_, at) => results[at].value === null).map(store)), pause(8)]);
    }
  };
  const shoot = async () => {
    const { page } = await open(t, demo.url, { viewport: { width: 1360, height: 900 } });
    await search(page, "user:10*");
    await page.locator("#hot button").first().click();
    await page.mouse.move(0, 0);
    // The charts need some history.
    await pause(30_000);
    demo.edit({ shards: 4 });
    await shows(page.locator("#to-move"), /^[12],\d+ slots/);
    for (const colorScheme of /** @type {const} */ (["dark", "light"])) {
      await page.emulateMedia({ colorScheme });
      await page.screenshot({ path: join(process.argv[2], `dashboard-${colorScheme}.png`), fullPage: true });
    }
  };
  await Promise.all([traffic(), shoot().finally(() => (running = false))]);
});
