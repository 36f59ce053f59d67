// The dashboard in headless Chromium.

import assert from "node:assert/strict";
import { chromium } from "playwright-core";
import { DEADLINE_MS, until } from "./servers.js";

/**
 * @typedef {import("playwright-core").Page} Page
 * @typedef {import("playwright-core").Locator} Locator
 */

/**
 * Opens a node's dashboard. `offences` gathers all that a page must never do.
 * @param {import("./servers.js").Scope} scope
 * @param {string} url
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
export async function open(scope, url, options) {
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, timeout: DEADLINE_MS });
  scope.after(() => browser.close());
  // Without a GPU, animations would take the processor from the cluster.
  const page = await browser.newPage({ viewport: { width: 1360, height: 1180 }, reducedMotion: "reduce", ...options });
  page.setDefaultTimeout(DEADLINE_MS);
  /** @type {string[]} */
  const offences = [];
  page.on("pageerror", (error) => offences.push(`exception: ${error.stack}`));
  page.on("dialog", (dialog) => dialog.dismiss().then(() => offences.push(`a script ran: ${dialog.message()}`)));
  page.on("request", (it) => it.url().startsWith(`${url}/`) || offences.push(`outside request: ${it.url()}`));
  page.on("response", (it) => it.status() === 404 && offences.push(`not found: ${it.url()}`));
  await page.exposeFunction("reportViolation", (/** @type {string} */ text) => offences.push(`violation: ${text}`));
  await page.addInitScript(
    `addEventListener("securitypolicyviolation", (event) => reportViolation(event.effectiveDirective), true)`,
  );
  await page.goto(url);
  return { page, offences };
}

/**
 * Waits until the text of what `locator` finds is as expected. Several elements' texts are joined with `|`.
 * @param {Locator} locator
 * @param {string | RegExp} expected
 */
export function shows(locator, expected) {
  return until(async () => {
    const text = (await locator.allTextContents()).join("|");
    if (typeof expected === "string") assert.equal(text, expected);
    else assert.match(text, expected);
  });
}

/**
 * @param {Page} page
 * @param {string} name
 */
export const button = (page, name) => page.getByRole("button", { name, exact: true });

/**
 * @param {Page} page
 * @param {string} pattern
 */
export async function search(page, pattern) {
  await page.getByLabel("Pattern").fill(pattern);
  await button(page, "Search").click();
}
