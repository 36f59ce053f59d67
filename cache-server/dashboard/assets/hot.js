// The hottest keys.

import * as api from "./api.js";
import { chooseIn, keyButton } from "./browser.js";
import { escaped } from "./bytes.js";
import { arrange, html, part, rove, say } from "./dom.js";
import { compact } from "./format.js";

const LIMIT = 10;

const list = part("hot");
const settleFocus = rove(list);

/** @type {Map<string, ReturnType<typeof item>>} */
let shown = new Map();

/**
 * @param {number} db
 * @param {import("./bytes.js").Bytes} key
 */
function item(db, key) {
  const [button, rate] = [keyButton(key, () => chooseIn(db, key)), html("span", { class: "rate" })];
  if (db !== 0) button.append(" ", html("span", { class: "database" }, `db ${db}`));
  button.append(" ", rate);
  return { element: html("li", {}, button), rate };
}

export async function refreshHotKeys() {
  let keys, note;
  try {
    const answer = await api.hotKeys(LIMIT);
    keys = answer.keys;
    note = !answer.complete ? "Some nodes did not answer." : keys.length === 0 ? "No key is in demand just now." : "";
  } catch (error) {
    return say(part("hot-note"), `Cannot tell: ${api.reason(error)}.`);
  }
  const items = keys.map(({ db, key, rate }) => {
    const name = `${db} ${escaped(key)}`;
    const row = shown.get(name) ?? item(db, key);
    say(row.rate, compact(rate));
    row.element.style.setProperty("--full", `${(100 * rate) / (keys[0].rate || 1)}%`);
    return /** @type {const} */ ([name, row]);
  });
  shown = new Map(items);
  const hadFocus = list.contains(document.activeElement);
  arrange(
    list,
    items.map(([, row]) => row.element),
  );
  if (hadFocus && !list.contains(document.activeElement)) list.querySelector("button")?.focus({ preventScroll: true });
  settleFocus();
  say(part("hot-note"), note);
}
