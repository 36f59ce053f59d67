// Hashes, sets, sorted sets, lists and databases in the key browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, open, shows } from "./pages.js";
import { send, standalone } from "./servers.js";

test("every kind is shown as text, in the database that is chosen", async (t) => {
  const { url, respPort } = await standalone(t);
  const markup = "<img/src=x/onerror=alert(1)>";
  const elements = Array.from({ length: 150 }, (_, n) => n).join(" ");
  await send(respPort, [
    "SET plain 1",
    "SELECT 5",
    `HSET hash ${markup} ${markup}`,
    `SADD set ${markup}`,
    `ZADD zset 1700000000.123456 ${markup} -inf "\\xff"`,
    `XADD stream 7-1 job ${markup} tries 2`,
    `RPUSH list ${elements}`,
  ]);
  const { page, offences } = await open(t, url);
  await shows(page.locator("#found button"), "plain");
  await page.getByLabel("Database", { exact: true }).selectOption("5");
  await shows(page.locator("#count"), "5 keys");
  for (const { key, type, cells } of [
    { key: "hash", type: "Hash", cells: `${markup}|${markup}|` },
    { key: "set", type: "Set", cells: markup },
    { key: "zset", type: "Sorted set", cells: `-inf|\\xff|1700000000.123456|${markup}` },
    { key: "stream", type: "Stream", cells: `7-1|job=${markup} tries=2` },
    { key: "list", type: "List", cells: /^0\|0\|1\|1\|.*\|99\|99$/ },
  ]) {
    await page.getByLabel("Type of key").selectOption(key);
    await shows(page.locator("#found button"), key);
    await button(page, key).click();
    await shows(page.locator("#type"), type);
    await shows(page.locator("#members td"), cells);
    assert.deepEqual([await page.locator("main img").count(), await page.locator("#edit").isVisible()], [0, false]);
  }
  await shows(page.locator("#size, #value-note"), /^150 elements, .*\|Only the first 100\.$/);
  await button(page, "Delete").click();
  await button(page, "Delete it").click();
  await shows(page.locator("#outcome"), "Deleted list");
  assert.deepEqual(offences, []);
});
