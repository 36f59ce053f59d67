// The key browser.

import * as api from "./api.js";
import { asText, dump, escaped, unescaped } from "./bytes.js";
import { confirm } from "./dialogs.js";
import { find, html, hueOf, part, rove, say, tint } from "./dom.js";
import { askForValue } from "./editor.js";
import { NONE, counted, duration, size } from "./format.js";
import { TYPE_NAMES, countOf, memberTable } from "./members.js";
import { pinSlot } from "./ring.js";

/**
 * @typedef {import("./bytes.js").Bytes} Bytes
 * @typedef {{key: Bytes, item?: HTMLElement, value?: api.Inspection["value"], readMs?: number, busy?: boolean}} Choice
 */

const DATABASES = 16;
const PAGE_KEYS = 100;
/** The key on show is read again after this long, and when its time is up. */
const REREAD_MS = 5000;
/** How much of a key a list or a message shows. */
const LISTED_BYTES = 200;

const [list, more, pattern] = [part("found"), part("more"), find("pattern", HTMLInputElement)];
const [database, type] = [find("database", HTMLSelectElement), find("wanted-type", HTMLSelectElement)];
const settleFocus = rove(list);

/**
 * The latest search. An earlier one that is still going sees that it has been replaced, and stops.
 * @type {{pattern: string, type: string, cursor: string | null, busy: boolean, exact?: string}}
 */
let search = { pattern: "*", type: "", cursor: null, busy: false };
/**
 * The key on show, likewise.
 * @type {Choice | undefined}
 */
let chosen;

/**
 * @param {string} text
 * @param {"good" | "bad"} tone
 */
function announce(text, tone) {
  const outcome = part("outcome");
  say(outcome, text);
  outcome.title = text;
  outcome.dataset.tone = tone;
}

/**
 * @param {Bytes} key
 * @param {() => void} onPress
 */
export function keyButton(key, onPress) {
  const button = html(
    "button",
    { type: "button", tabindex: -1 },
    html("span", { class: "key" }, escaped(key, LISTED_BYTES)),
  );
  button.addEventListener("click", onPress);
  return button;
}

function showCount() {
  const keys = counted(list.children.length, "key");
  const done = list.children.length > 0 ? keys : "No key matches";
  say(part("count"), search.busy ? "Searching…" : search.cursor === null ? done : `${keys} so far`);
  if (search.cursor === null && document.activeElement === more)
    list.lastElementChild?.querySelector("button")?.focus();
  more.hidden = search.cursor === null;
  settleFocus();
}

/**
 * The key that is listed as this text, if there is one and the text would mean something else as a pattern.
 * @param {string} text
 * @param {string} type
 */
async function keyNamed(text, type) {
  if (!/[[\\]/.test(text) || /\\(?!x[0-9a-f]{2})/i.test(text.replaceAll("\\\\", ""))) return undefined;
  const { value } = await api.inspect(unescaped(text));
  return value && [value.type, ""].includes(type) ? unescaped(text) : undefined;
}

/** A rare pattern gives short or empty pages, so this reads on until it has a page's worth. */
async function findMore() {
  const [mine, wanted] = [search, list.children.length + PAGE_KEYS];
  if (mine.busy) return;
  mine.busy = true;
  showCount();
  const add = (/** @type {Bytes} */ key) => {
    const item = html("li");
    item.append(keyButton(key, () => choose(key, item)));
    list.append(item);
  };
  try {
    const exact = mine.cursor === "" ? await keyNamed(mine.pattern, mine.type) : undefined;
    if (mine !== search) return;
    if (exact) {
      mine.exact = escaped(exact);
      add(exact);
    }
    while (mine.cursor !== null && list.children.length < wanted) {
      const page = await api.list(mine.pattern, mine.type, mine.cursor, wanted - list.children.length);
      if (mine !== search) return;
      mine.cursor = page.cursor;
      page.keys.filter((key) => escaped(key) !== mine.exact).forEach(add);
    }
  } catch (error) {
    if (mine !== search) return;
    announce(`The search stopped: ${api.reason(error)}.`, "bad");
  }
  mine.busy = false;
  showCount();
}

export function startSearch() {
  search = { pattern: pattern.value || "*", type: type.value, cursor: "", busy: false };
  list.replaceChildren();
  return findMore();
}

/** @param {Choice | undefined} next */
function select(next) {
  chosen?.item?.firstElementChild?.removeAttribute("aria-current");
  next?.item?.firstElementChild?.setAttribute("aria-current", "true");
  chosen = next;
  part("detail").hidden = !next;
  part("unchosen").hidden = !!next;
  pinSlot(null);
}

/** @param {Choice} choice */
const timeLeftMs = ({ value, readMs = 0 }) => (value?.ttlMs ?? Infinity) - (performance.now() - readMs);

/** Counts down between readings. */
function showTimeToLive() {
  const left = chosen?.value ? timeLeftMs(chosen) : 0;
  say(part("ttl"), left === Infinity ? "No expiry" : left > 0 ? duration(left) : NONE);
}

export function refreshChosen() {
  showTimeToLive();
  if (!chosen || chosen.busy) return;
  if (timeLeftMs(chosen) <= 0 || performance.now() - (chosen.readMs ?? 0) > REREAD_MS) read(chosen);
}

/** @param {api.Collection} collection */
function showMembers(collection) {
  const shown = collection.members.length;
  say(part("size"), `${countOf(collection)}, ${size(collection.bytes)}`);
  const table = memberTable(collection);
  if (part("members").textContent !== table.textContent) part("members").replaceChildren(table);
  say(part("value-note"), shown < collection.length ? `Only the first ${shown}.` : "");
}

/** @param {boolean} collection The editor is for strings, so a collection has none. */
function layOutFor(collection) {
  part("members").hidden = !collection;
  part("value").hidden = part("edit").hidden = collection;
}

/** @param {string} why */
function showNoValue(why) {
  for (const id of ["type", "size", "ttl"]) say(part(id), NONE);
  layOutFor(false);
  say(part("value"), "");
  say(part("value-note"), why);
}

/** @param {api.Inspection} inspection */
function showValue({ slot, shard, value }) {
  say(part("slot"), String(slot));
  if (shard !== null)
    part("owner").replaceChildren(tint(html("span", { class: "swatch" }, String(shard)), hueOf(shard)));
  pinSlot(slot);
  if (!value) return showNoValue("This key is not in the cache.");
  say(part("type"), TYPE_NAMES[value.type]);
  layOutFor(value.type !== "string");
  if (value.type !== "string") return showMembers(value);
  const cut = value.start.length < value.length;
  const text = asText(value.start, cut);
  say(part("size"), size(value.length));
  say(part("value"), text ?? dump(value.start));
  part("value").classList.toggle("dump", text === null);
  const notes = [
    text === null && "Binary, shown in hexadecimal.",
    cut && `Only the first ${size(value.start.length)}.`,
  ];
  say(part("value-note"), notes.filter(Boolean).join(" "));
}

/**
 * @param {Bytes} key
 * @param {HTMLElement} [item] Its place in the list of keys that were found.
 */
export async function choose(key, item) {
  /** @type {Choice} */
  const mine = { key, item };
  select(mine);
  say(part("key"), escaped(key));
  for (const id of ["slot", "owner"]) say(part(id), NONE);
  showNoValue("Reading…");
  await read(mine);
}

/**
 * @param {number} db
 * @param {Bytes} key
 */
export function chooseIn(db, key) {
  if (database.value !== String(db)) {
    database.value = String(db);
    switchDatabase();
  }
  return choose(key);
}

/** @param {Choice} mine */
async function read(mine) {
  mine.busy = true;
  try {
    const inspection = await api.inspect(mine.key);
    if (mine !== chosen) return;
    [mine.value, mine.readMs] = [inspection.value, performance.now()];
    showValue(inspection);
    showTimeToLive();
  } catch (error) {
    if (mine === chosen) say(part("value-note"), `Cannot read it: ${api.reason(error)}.`);
  }
  mine.busy = false;
}

function switchDatabase() {
  api.useDatabase(database.value);
  announce("", "good");
  select(undefined);
  startSearch();
}

/** @param {Bytes | undefined} key */
async function afterSet(key) {
  if (!key) return;
  announce(`Set ${escaped(key, LISTED_BYTES)}`, "good");
  if (chosen && escaped(chosen.key) === escaped(key) && chosen.item?.isConnected) return choose(key, chosen.item);
  await Promise.all([choose(key), startSearch()]);
}

/** Reads the key again first, so that the editor starts from its present value and time to live. */
async function editChosen() {
  if (!chosen) return;
  const { key } = chosen;
  try {
    const { value } = await api.inspect(key);
    if (value && value.type !== "string") throw new Error("it is not a string");
    await afterSet(await askForValue(key, value));
  } catch (error) {
    announce(`Cannot edit it: ${api.reason(error)}.`, "bad");
  }
}

async function deleteChosen() {
  const mine = chosen;
  if (!mine) return;
  const name = escaped(mine.key, LISTED_BYTES);
  const text = `This deletes ${name} from database ${database.value}. It cannot be undone.`;
  const done = await confirm({ title: "Delete the key?", text, button: "Delete it" }, () => api.remove(mine.key));
  if (!done) return;
  announce(done.outcome ? `Deleted ${name}` : `${name} was already gone`, "good");
  if (mine === chosen) {
    select(undefined);
    const neighbour = mine.item?.nextElementSibling ?? mine.item?.previousElementSibling;
    (neighbour?.querySelector("button") ?? pattern).focus();
  }
  if (!mine.item?.isConnected) return startSearch();
  mine.item.remove();
  showCount();
}

async function flush() {
  const text = "This deletes every key of every database, on every shard. It cannot be undone.";
  if (!(await confirm({ title: "Flush the cache?", text, button: "Delete every key" }, api.flush))) return;
  announce("Flushed the cache", "good");
  select(undefined);
  await startSearch();
}

part("search").addEventListener("submit", (event) => {
  event.preventDefault();
  announce("", "good");
  startSearch();
});
database.append(...Array.from({ length: DATABASES }, (_, number) => new Option(`Database ${number}`, String(number))));
database.addEventListener("change", switchDatabase);
type.append(...Object.entries(TYPE_NAMES).map(([value, name]) => new Option(name, value)));
type.addEventListener("change", startSearch);
more.addEventListener("click", findMore);
part("new").addEventListener("click", () => askForValue().then(afterSet));
part("edit").addEventListener("click", editChosen);
part("delete").addEventListener("click", deleteChosen);
part("flush").addEventListener("click", flush);
document.addEventListener("keydown", (event) => {
  const typing = event.target instanceof Element && event.target.closest("input, dialog");
  if (event.key !== "/" || typing || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  pattern.focus();
  pattern.select();
});
