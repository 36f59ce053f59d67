// The key browser changes what the user means to change, and nothing else.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, open, search, shows } from "./pages.js";
import { batch, call, send, standalone, until } from "./servers.js";

/**
 * A node with a default time to live, and its page.
 * @param {import("./servers.js").Scope} scope
 * @param {string[]} commands
 */
async function start(scope, commands) {
  const { url, respPort } = await standalone(scope, { flags: ["--default-ttl=1h"] });
  await send(respPort, commands);
  const { page, offences } = await open(scope, url);
  scope.after(() => assert.deepEqual(offences, []));
  return {
    page,
    url,
    run: (/** @type {string[]} */ ...lines) => send(respPort, lines),
    stored: async (/** @type {string} */ key) =>
      JSON.parse(`${await call(`${url}/inspect`, { method: "POST", body: key })}`).value,
    edit: async (/** @type {string} */ key) => {
      await page.locator("#found").getByRole("button", { name: key, exact: true }).click();
      await button(page, "Edit").click();
      await page.locator("#editor[open]").waitFor();
    },
    /** @param {Record<string, string>} fields */
    save: async (fields) => {
      for (const [field, text] of Object.entries(fields)) await page.locator(`#editor-${field}`).fill(text);
      await button(page, "Save").click();
    },
  };
}

test("an edit of the time to live leaves the value alone, and brings no key back", async (t) => {
  const { page, run, stored, edit, save } = await start(t, [`SET long ${"x".repeat(20_000)}`, "SET counter 1"]);
  await edit("long");
  await save({ ttl: "1d 2h" });
  await shows(page.locator("#size, #ttl"), /^19.5 KiB\|1d [12]h$/);

  await edit("counter");
  await run("INCR counter");
  await save({ ttl: "" });
  await shows(page.locator("#ttl, #value"), "No expiry|2");

  await edit("counter");
  await run("DEL counter");
  await save({ ttl: "1h 30m" });
  await shows(page.locator("#editor .error"), /has expired or been deleted/);
  assert.equal(await stored("counter"), null);
});

test("an edit of the value leaves the time to live alone, and notices another's change", async (t) => {
  const { page, run, stored, edit, save } = await start(t, ["SET page old", "PERSIST page"]);
  await edit("page");
  await save({ value: "new" });
  await shows(page.locator("#ttl, #value"), "No expiry|new");

  await edit("page");
  await run("SET page theirs");
  await save({ value: "mine" });
  await shows(page.locator("#editor .error"), /has changed since you opened it/);
  assert.equal((await stored("page")).start, "theirs");
});

test("a key is replaced or deleted only after a question, and work that waits is shown", async (t) => {
  const { page, stored, save } = await start(t, ["HSET taken field 1"]);
  await button(page, "taken").click();
  await shows(page.locator("#type"), "Hash");
  for (const key of ["Tab", "Enter", "Enter"]) await page.keyboard.press(key);
  await button(page, "Set a key").click();
  await save({ key: "taken", value: "text" });
  await shows(page.locator("#confirm-title:visible"), "Replace the key?");
  assert.equal((await stored("taken")).type, "hash");
  await button(page, "Replace it").click();
  await shows(page.locator("#type, #value"), "String|text");

  await page.route("**/flush", () => {});
  await button(page, "Flush…").click();
  await button(page, "Delete every key").click();
  const sign = page.locator("#confirm footer");
  await until(async () =>
    assert.equal(await sign.evaluate((it) => getComputedStyle(it, "::before").content), '"Working…"'),
  );
});

test("the key on show follows the application, and is found by the name that is listed", async (t) => {
  const { page, run } = await start(t, ["SET q[1] first", 'SET "b\\xff" bytes', "SET q1 other"]);
  await search(page, "b\\xff");
  await shows(page.locator("#found li"), "b\\xff");
  await search(page, "q[1]");
  await shows(page.locator("#found li"), "q[1]|q1");
  await button(page, "q[1]").click();
  await shows(page.locator("#value"), "first");
  await run("SET q[1] renewed EX 90000");
  await shows(page.locator("#ttl, #value"), /^1d( 1h)?\|renewed$/);
  await run("DEL q[1]");
  await shows(page.locator("#value, #value-note"), "|This key is not in the cache.");
});

test("a hot key is its database and its name", async (t) => {
  const { page, url, run } = await start(t, ["SET star zero", "SELECT 3", "SET star three"]);
  await until(async () => {
    await run(...Array(100).fill("GET star"), "SELECT 3", ...Array(900).fill("GET star"));
    assert.match((await page.locator("#hot li").allTextContents()).join("|"), /^star db 3 \S+\|star \S+$/);
  });
  await page.locator("#hot button").first().click();
  await shows(page.locator("#value"), "three");
  await button(page, "Delete").click();
  await button(page, "Delete it").click();
  await shows(page.locator("#outcome"), "Deleted star");
  assert.deepEqual(await batch(url, [{ op: "get", key: "star" }]), [{ value: "zero" }]);
});
