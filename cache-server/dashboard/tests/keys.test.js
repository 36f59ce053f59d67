// The key browser, the password and the page itself, against one node.

import assert from "node:assert/strict";
import { test } from "node:test";
import { button, open, search, shows } from "./pages.js";
import { batch, call, fill, standalone, until } from "./servers.js";

/** @param {string} latin1 */
const binary = (latin1) => ({ base64: Buffer.from(latin1, "latin1").toString("base64") });

test("the password is asked for, and is not kept in the browser", async (t) => {
  const { url } = await standalone(t, { password: "sésame ✓" });
  const { page, offences } = await open(t, url);
  await shows(page.locator("#state"), "Locked");
  await page.keyboard.type("wrong\n");
  await shows(page.locator("#login .error"), "That did not work: the password is not right.");
  await page.keyboard.press("Escape");
  assert.deepEqual([await page.locator("#login").isVisible(), await page.locator("main").isVisible()], [true, false]);

  await page.getByLabel("Password", { exact: true }).fill("sésame ✓");
  await page.keyboard.press("Enter");
  await shows(page.locator("#state, #count"), "Healthy|No key matches");
  assert.equal(await page.evaluate(() => localStorage.length + sessionStorage.length + document.cookie.length), 0);
  await page.reload();
  await shows(page.locator("#state"), "Locked");
  assert.deepEqual(offences, []);
});

test("any key and value is shown as text, and is edited and deleted exactly", async (t) => {
  const { url } = await standalone(t);
  const markup = `<img src=x onerror=alert(1)><script>alert(2)</script>`;
  const cases = [
    { key: markup, value: `</pre>${markup}`, name: markup, text: `</pre>${markup}` },
    { key: "..", value: "a\r\nb\\n", name: "..", text: "a\r\nb\\n" },
    { key: "a/incr?x=%41#", value: "héllo 世界", name: "a/incr?x=%41#", text: "héllo 世界" },
    { key: "\u202egnp.exe\\ ", value: "", name: "\\xe2\\x80\\xaegnp.exe\\\\\\x20", text: "" },
    { key: "", value: "nameless", name: "", text: "nameless" },
    {
      key: binary("\xff\0k"),
      value: binary("\x89PNG\0"),
      name: "\\xff\\x00k",
      text: /^0000 {2}8950 4e47 00 +\.PNG\.$/,
    },
  ];
  await batch(
    url,
    cases.map(({ key, value }) => ({ op: "set", key, value, ttl: "1h" })),
  );
  const { page, offences } = await open(t, url);
  await shows(page.locator("#count"), `${cases.length} keys`);
  for (const [done, { key, value, name, text }] of cases.entries()) {
    const listed = page.locator("#found button");
    await listed.nth((await listed.allTextContents()).indexOf(name)).click();
    await shows(page.locator("#ttl"), /^(1h|[45]\dm)/);
    await shows(page.locator("#key"), name);
    await shows(page.locator("#value"), text);
    assert.equal(await page.locator("main img, main script").count(), 0);

    await button(page, "Edit").click();
    await page.getByLabel("Time to live").fill("5h");
    await button(page, "Save").click();
    await shows(page.locator("#ttl"), /^[45]h/);
    assert.deepEqual(await batch(url, [{ op: "get", key }]), [{ value }]);

    await button(page, "Delete").click();
    await button(page, "Delete it").click();
    await shows(page.locator("#outcome"), `Deleted ${name}`);
    assert.deepEqual(await batch(url, [{ op: "get", key }]), [{ value: null }]);
    assert.equal(await listed.count(), cases.length - done - 1);
  }
  assert.deepEqual(offences, []);
});

test("the policy refuses markup made from text, and stored values keep their sandbox", async (t) => {
  const { url } = await standalone(t);
  await fill(url, 1, 1);
  const policy = async (/** @type {string} */ path) => (await fetch(url + path)).headers.get("content-security-policy");
  assert.match((await policy("/")) ?? "", /^default-src 'none';(?!.*(unsafe|\*|:))/);
  assert.equal(await policy("/cache/key:0"), "default-src 'none'; frame-ancestors 'none'; sandbox");
  // This also shows that the other tests would notice a violation.
  const { page, offences } = await open(t, url);
  await assert.rejects(
    page.evaluate(() => (document.body.innerHTML = "<b>text</b>")),
    /TrustedHTML/,
  );
  await until(async () => assert.deepEqual(offences, ["violation: require-trusted-types-for"]));
});

test("only the start of a 64 MiB value comes to the page", async (t) => {
  const { url } = await standalone(t);
  await call(`${url}/cache/huge`, { method: "PUT", body: Buffer.alloc(64 << 20, "€uro ") });
  const { page, offences } = await open(t, url);
  await page.locator("#found button").click();
  await shows(page.locator("#size, #ttl, #value-note"), "64 MiB|No expiry|Only the first 16 KiB.");
  await shows(page.locator("#value"), /^(€uro ){2340}€u$/);
  const sizes = await page.evaluate(() =>
    performance.getEntriesByType("resource").map((it) => it.toJSON().transferSize),
  );
  assert.ok(Math.max(...sizes) > 16 << 10 && Math.max(...sizes) < 64 << 10, `${sizes}`);
  await button(page, "Edit").click();
  await shows(page.locator("#editor .error"), /too long to edit/);
  assert.equal(await page.locator("#editor-value").inputValue(), "");
  assert.deepEqual(offences, []);
});

test("a search goes page by page, and a value that is refused stays in the editor", async (t) => {
  const { url } = await standalone(t);
  await fill(url, 1000, 1);
  const { page, offences } = await open(t, url);
  await search(page, "key:1*");
  await shows(page.locator("#count"), "100 keys so far");
  await button(page, "More").click();
  await shows(page.locator("#count"), "111 keys");
  assert.equal(new Set(await page.locator("#found li").allTextContents()).size, 111);

  await button(page, "Set a key").click();
  await page.locator("#editor-value").fill("typed");
  for (const [key, ttl, why] of [
    ["", "", /the key is empty/],
    ["a\\b", "", /a backslash must/],
    ["a", "soon", /"soon"/],
  ]) {
    await page.locator("#editor-key").fill(`${key}`);
    await page.getByLabel("Time to live").fill(`${ttl}`);
    await button(page, "Save").click();
    await shows(page.locator("#editor .error"), why);
  }
  assert.equal(await page.locator("#editor-value").inputValue(), "typed");
  assert.deepEqual([await batch(url, [{ op: "get", key: "a" }]), offences], [[{ value: null }], []]);
});

test("keys are found, read, set, deleted and flushed by keyboard alone", async (t) => {
  const { url } = await standalone(t);
  await fill(url, 20, 3);
  const { page, offences } = await open(t, url);
  const [{ keyboard }, focus] = [page, page.locator(":focus")];
  const press = async (/** @type {string[]} */ ...keys) => {
    for (const key of keys) await keyboard.press(key);
  };
  await shows(page.locator("#count"), "20 keys");
  await keyboard.type("/key:?\n");
  await shows(page.locator("#count"), "10 keys");
  const found = await page.locator("#found li").allTextContents();
  await press("Tab", "Tab", "ArrowDown", "Enter");
  await shows(page.locator("#key, #value"), `${found[1]}|vvv`);
  await press("Tab", "Tab", "Enter", "Tab", "Enter");
  await shows(page.locator("#outcome"), `Deleted ${found[1]}`);
  await shows(focus, found[2]);

  await press("/", "Shift+Tab", "Shift+Tab", "Enter");
  await keyboard.type("new\\xff");
  await press("Tab");
  await keyboard.type("two\nlines");
  await press("Tab", "Tab", "Enter");
  await shows(page.locator("#key, #value"), "new\\xff|two\nlines");
  assert.deepEqual(await batch(url, [{ op: "get", key: binary("new\xff") }]), [{ value: "two\nlines" }]);

  // Enter twice in a row must not flush: the question starts on Cancel.
  await shows(focus, "Set a key");
  await press("Tab", "Enter", "Enter", "Enter", "Escape");
  await shows(focus, "Flush…");
  assert.equal(JSON.parse(`${await call(`${url}/keys`)}`).keys.length, 20);
  await press("Enter", "Tab", "Enter");
  await shows(page.locator(".hub, #outcome, #count"), "0 keys in 1 shard|Flushed the cache|No key matches");
  assert.deepEqual(offences, []);
});

test("light and dark follow the system until one is chosen, and both are legible", async (t) => {
  const { url } = await standalone(t);
  const { page, offences } = await open(t, url, { colorScheme: "dark", viewport: { width: 390, height: 800 } });
  await shows(page.locator("#state"), "Healthy");
  /** Whether the page is dark, after checking each text colour against each background as WCAG's level AA asks. */
  const isDark = async () => {
    const [page_, card, well, ...inks] = await page.locator("#facts").evaluate((probe) =>
      ["page", "card", "well", "text", "muted", "accent", "good", "warn", "bad"].map((name) => {
        probe.style.color = `var(--${name})`;
        const channels = (getComputedStyle(probe).color.match(/\d+/g) ?? []).map((it) => Number(it) / 255);
        const [r, g, b] = channels.map((it) => (it <= 0.04045 ? it / 12.92 : ((it + 0.055) / 1.055) ** 2.4));
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
      }),
    );
    for (const paper of [page_, card, well]) {
      for (const ink of inks) assert.ok(Math.max(paper / ink, ink / paper) >= 4.5, `${ink} on ${paper}`);
    }
    return page_ < 0.5;
  };
  assert.equal(await isDark(), true);
  await page.emulateMedia({ colorScheme: "light" });
  assert.equal(await isDark(), false);
  await button(page, "Dark theme").click();
  await page.reload();
  await shows(page.locator("#state, #theme"), "Healthy|Light theme");
  assert.equal(await isDark(), true);
  assert.equal(await page.locator("html").evaluate((it) => it.scrollWidth), 390);
  assert.deepEqual(offences, []);
});
