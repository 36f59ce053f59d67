// The overview, against clusters under `cache-operator local`.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, open, search, shows } from "./pages.js";
import { batch, call, cluster, fill, send, standalone, until } from "./servers.js";

/**
 * The shard whose arc is drawn where each slot lies.
 * @param {import("./pages.js").Page} page
 * @param {number[]} slots
 */
function drawnOwners(page, slots) {
  return page.locator("#ring").evaluate((ring, slots) => {
    const paths = [...ring.querySelectorAll("path")].filter((path) => path.matches(".owned"));
    return slots.map((slot) => {
      const angle = (2 * Math.PI * (slot + 0.5)) / 16_384;
      const point = new DOMPoint(160 * Math.sin(angle), -160 * Math.cos(angle));
      return paths.filter((path) => path.isPointInStroke(point)).map((it) => Number(it.parentElement?.dataset.shard));
    });
  }, slots);
}

test("a failover is shown as it happens, with the node that cannot be reached", async (t) => {
  const demo = await cluster(t, { shards: 2 });
  await fill(demo.url, 1000, 100);
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator("#state"), "Healthy");
  await shows(page.locator(".hub"), "1,000 keys in 2 shards");
  const cells = (/** @type {string} */ name) => page.locator("#shards tr", { hasText: name }).locator("td");
  const lost = (await demo.ring()).shards[1].primary;
  const heir = lost.endsWith("0") ? "demo-shard-1-1" : "demo-shard-1-0";
  await shows(cells(lost), /\|Primary\|Serving\|–\|\d{3}\|[\d.]+ KiB$/);
  await shows(cells(heir), /\|Replica\|In sync\|0 ms\|\d{3}\|[\d.]+ KiB$/);

  await demo.signal(lost, "SIGSTOP");
  await shows(cells(heir), /\|Primary\|Serving\|/);
  await shows(cells(lost), `${lost}|Replica|Unreachable|–|–|–`);
  const problems = [
    `${lost} cannot be reached from demo-shard-0-0: no answer in time.`,
    "Shard 1 has no replica in sync.",
  ];
  await shows(page.locator("#problems li"), problems.join("|"));
  await shows(page.locator("#state"), "Degraded");
  await shows(page.locator("#hot-note"), "Some nodes did not answer.");
  await shows(page.locator(".hub"), "1,000 keys in 2 shards");

  await demo.signal(lost, "SIGKILL");
  await shows(cells(lost), /\|Replica\|In sync\|0 ms\|\d{3}\|/);
  await shows(page.locator("#state, #problems"), "Recovered|");
  assert.deepEqual(offences, []);
});

test("whoever opens the page after a loss sees it, on a node that has restarted since", async (t) => {
  const demo = await cluster(t, { shards: 2, replicasPerShard: 0 });
  await fill(demo.url, 100, 10);
  await demo.signal("demo-shard-0-0", "SIGKILL");
  await until(async () => assert.match(`${await call(`${demo.url}/cluster/events`)}`, /DataLost/));
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator("#state"), "Data lost");
  await shows(page.locator("#problems li"), /^Keys were lost .* the shard starts empty\.$/);
  await shows(page.locator("#events strong"), "DataLost|PrimaryLost");
  assert.deepEqual(offences, []);
});

test("a cache that is at its limit of keys, refuses writes or is frozen says so", async (t) => {
  const demo = await cluster(t, { shards: 1, replicasPerShard: 0, maxEntries: 50, evictOnly: "Expiring" });
  await fill(demo.url, 50, 10);
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator("#problems li"), /^Shard 0 has the 50 keys that maxEntries allows/);
  await batch(demo.url, [{ op: "set", key: "one more", value: "" }]);
  await shows(page.locator("#state, #events strong"), "Refusing writes|WritesRefused");
  await demo.signal("demo-shard-0-0", "SIGSTOP");
  await shows(page.locator("#state"), "Disconnected").finally(() => demo.signal("demo-shard-0-0", "SIGCONT"));
  assert.deepEqual(offences, []);
});

test("six shards, the charts and an error are whole at every width", async (t) => {
  const demo = await cluster(t, { shards: 6, compression: "Auto" });
  await fill(demo.url, 2000, 1000);
  const { page, offences } = await open(t, demo.url);
  await search(page, "x".repeat(2000));
  await shows(page.locator("#outcome"), /^The search stopped/);
  for (const width of [375, 600, 1024, 1360]) {
    await page.setViewportSize({ width, height: 900 });
    const cut = await page.locator(".chart, .chart p, #outcome, .shards .scroll").evaluateAll((all) => {
      const isCut = (/** @type {Element} */ it) =>
        it.matches(".scroll") ? it.scrollHeight > it.clientHeight + 1 : it.scrollWidth > it.clientWidth + 1;
      return all.filter(isCut).map((it) => it.textContent);
    });
    assert.deepEqual(cut, [], `at ${width} px`);
    assert.ok(((await page.locator("#outcome").boundingBox())?.width ?? 0) > 200, `at ${width} px`);
  }
  assert.deepEqual(offences, []);
});

test("a scale-out shows slots in motion, and ends with the ring that the operator has", async (t) => {
  const demo = await cluster(t, { shards: 2, replicasPerShard: 0, rebalance: { maxBandwidth: "64Ki" } });
  // Minutes of copying at that rate. The limit is lifted once the page has shown the move.
  await fill(demo.url, 4000, 10_000);
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator(".hub"), "4,000 keys in 2 shards");

  demo.edit({ shards: 3 });
  await shows(page.locator("#state"), "Rebalancing");
  await shows(page.locator("#rebalance p"), /^[\d,]+ slots to move [\d,]+ in motion$/);
  await shows(page.locator("#shards th small"), /^([\d,]+ → 5,4\d\d slots\|?){3}$/);
  const drawn = (/** @type {string} */ selector) =>
    page.locator(selector).evaluateAll((paths) => paths.filter((path) => path.getAttribute("d")).length);
  await until(async () => assert.deepEqual([await drawn("#motion .moving"), await drawn(".incoming")], [2, 1]));

  demo.edit({ shards: 3, rebalance: undefined });
  await shows(page.locator("#state"), "Healthy");
  await shows(page.locator(".hub"), "4,000 keys in 3 shards");
  assert.deepEqual([await drawn("#motion path"), await page.locator("#rebalance").isVisible()], [0, false]);
  const { shards } = await demo.ring();
  for (const [id, { slots }] of shards.entries()) {
    const middles = slots.filter(([first, last]) => last - first > 8).map(([first, last]) => (first + last) >> 1);
    assert.deepEqual(
      await drawnOwners(page, middles),
      middles.map(() => [id]),
    );
  }

  const { slot, shard } = JSON.parse(`${await call(`${demo.url}/cluster/locate/key:7`)}`);
  await search(page, "key:7");
  await button(page, "key:7").click();
  await shows(page.locator("#slot, #owner"), `${slot}|${shard.id}`);
  assert.equal(await page.locator("#pin circle").count(), 1);
  assert.deepEqual(offences, []);
});

test("128 shards fit the page, are one stop for the Tab key, and one in trouble comes first", async (t) => {
  const demo = await cluster(t, { shards: 128, replicasPerShard: 0, maxMemory: "1Mi", failoverTimeout: "1m" });
  await fill(demo.url, 2000, 10);
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator(".hub"), "2,000 keys in 128 shards");
  await shows(page.locator("#nodes"), "128 of 128 nodes healthy");
  assert.deepEqual([await page.locator("#ring .owned").count(), await page.locator("tbody").count()], [128, 128]);
  const overflow = await page
    .locator("html")
    .evaluate((it) => [it.scrollWidth - innerWidth, it.scrollHeight - innerHeight]);
  assert.ok(overflow[0] <= 0 && overflow[1] < 200, `${overflow}`);

  await page.locator("#theme").focus();
  await page.keyboard.press("Tab");
  await shows(page.locator("#hub-figure"), /^Shard \d+$/);
  // A node that answers late on a busy machine changes the order for a moment.
  await until(async () => {
    await page.keyboard.press("End");
    await page.keyboard.press("ArrowUp");
    assert.equal(await page.locator("#hub-figure").textContent(), "Shard 126");
  });
  await shows(page.locator(".hub"), /^Shard 126 1\d\d slots, \d+ keys$/);
  assert.equal(await page.locator("#ring .picked").getAttribute("data-shard"), "126");
  await page.keyboard.press("Tab");
  assert.equal(await page.locator("#shards :focus").count(), 0);

  await demo.signal("demo-shard-100-0", "SIGSTOP");
  await shows(page.locator("tbody").first().locator(".member, .health"), "demo-shard-100-0|Unreachable");
  await shows(page.locator("#state"), "Primary lost");
  assert.deepEqual(offences, []);
});

test("the charts and the hottest keys follow the traffic", async (t) => {
  const { url } = await standalone(t, { flags: ["--max-entries=50"] });
  const { page, offences } = await open(t, url);
  const figure = (/** @type {string} */ name) => page.locator(`#chart-${name} strong`);
  await shows(figure("requests"), "0");
  let [running, fresh] = [true, 0];
  const traffic = async () => {
    while (running) {
      const writes = [
        { op: "set", key: "star", value: "1" },
        { op: "set", key: `fresh:${fresh++}`, value: "1" },
      ];
      await batch(url, [...writes, ...["star", "star", "star", "absent"].map((key) => ({ op: "get", key }))]);
    }
  };
  const watch = async () => {
    await shows(figure("requests"), /^[1-9]/);
    await shows(figure("hitRate"), /^7[45]\.\d%$/);
    await shows(figure("p99"), /^[\d.]+ [µm]?s$/);
    await shows(figure("evictions"), /^[1-9]/);
    await shows(page.locator("#chart-bytes p"), /KiB of 256 MiB$/);
    await shows(page.locator("#hot .key"), /^star\|absent/);
  };
  await Promise.all([traffic(), watch().finally(() => (running = false))]);
  assert.match((await page.locator("#chart-requests .line").getAttribute("d")) ?? "", /^M[\d.,]+(L[\d.,]+)+$/);
  await page.locator("#hot button").first().click();
  await shows(page.locator("#key, #value"), "star|1");
  assert.deepEqual(offences, []);
});

test("the page says so while its own node is gone, and carries on when it is back", async (t) => {
  const node = await standalone(t);
  await fill(node.url, 3, 1);
  const { page, offences } = await open(t, node.url);
  await shows(page.locator(".hub"), "3 keys in 1 shard");
  await node.stop();
  await shows(page.locator("#state"), "Disconnected");
  await shows(page.locator("#problems"), /^The node that serves this page cannot be reached.* as it was at /);
  await button(page, "Search").click();
  await shows(page.locator("#outcome"), "The search stopped: the node does not answer.");
  await node.start();
  await shows(page.locator("#state, #problems, .hub"), "Healthy||0 keys in 1 shard");
  assert.deepEqual(offences, []);
});

test("keys that are used together across shards are named, as text", async (t) => {
  const demo = await cluster(t, { shards: 2, replicasPerShard: 0 });
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator("#state"), "Healthy");
  assert.equal(await page.locator("#spanning").isVisible(), false);
  const order = `EVAL "redis.call('SET', '<b>order:' .. redis.call('INCR', KEYS[1]), 1)" 1 next-id`;
  await send(demo.respPort, Array(1000).fill(order));
  await shows(page.locator("#spanning:visible .key"), "<b>order:*|next-id");
  assert.deepEqual(offences, []);
});

test("the traffic between zones is shown, with advice until reads are nearest", async (t) => {
  const demo = await cluster(t, { shards: 1, replicasPerShard: 1 }, ["--zones=2"]);
  const { page, offences } = await open(t, demo.url);
  await shows(page.locator("#zone-rows .rate"), /\|[1-9].*B\/s\|1 node\|1 node$/);
  await shows(page.locator("#zone-advice:visible code"), "reads: Nearest");
  demo.edit({ reads: "Nearest" });
  await page.locator("#zone-advice").waitFor({ state: "hidden" });
  assert.deepEqual(offences, []);
});

test("a user sees the prefixes of its own keys, as text, with advice and the busiest clients", async (t) => {
  const users = "user default on >owner ~* +@all\nuser shop on >sesame ~<b>shop:* +@all";
  const node = await standalone(t, { users });
  await send(node.respPort, ["AUTH owner", "MSET <b>shop:1 a <b>shop:2 b secret:1 c", "GET <b>shop:1"]);
  const { page } = await open(t, node.url);
  await page.getByLabel("Password", { exact: true }).fill("sesame");
  await page.getByLabel("User", { exact: true }).fill("shop");
  await button(page, "Unlock").click();
  await shows(page.locator("#prefix-rows span"), /^<b>shop:\*\|.* · 2 keys · 100% hits of \d+$/);
  await shows(page.locator("#advice"), /^The cache is large enough/);
  await shows(page.locator("#client-rows .key"), /127\.0\.0\.1 as shop/);
});
