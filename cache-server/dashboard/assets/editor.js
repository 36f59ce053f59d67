// Setting and editing a string. An edit sends only what was changed, and only if nobody else has changed it meanwhile.

import * as api from "./api.js";
import { asText, escaped, unescaped } from "./bytes.js";
import { ask, confirm } from "./dialogs.js";
import { find } from "./dom.js";
import { duration, typedDuration } from "./format.js";

/** @typedef {import("./bytes.js").Bytes} Bytes */

const [name, escapes, ttl] = ["key", "escapes", "ttl"].map((field) => find(`editor-${field}`, HTMLInputElement));
const text = find("editor-value", HTMLTextAreaElement);

const typedValue = () => (escapes.checked ? unescaped(text.value) : new TextEncoder().encode(text.value));
const typedTtl = () => typedDuration(ttl.value) || undefined;

/** @param {Bytes} key */
async function create(key) {
  const [value, options] = [typedValue(), { ttl: typedTtl() }];
  if (await api.set(key, value, { ...options, ifAbsent: true })) return;
  const question = { title: "Replace the key?", text: `${escaped(key, 200)} exists already.`, button: "Replace it" };
  if (!(await confirm(question, () => api.set(key, value, options)))) throw new Error("a key of this name exists");
}

/** @param {Bytes} key */
async function explainConflict(key) {
  const { value } = await api.inspect(key);
  return new Error(value ? "the value has changed since you opened it" : "the key has expired or been deleted");
}

/**
 * @param {Bytes} key
 * @param {api.StringValue} original
 * @param {{value: boolean, ttl: boolean}} changed
 */
async function change(key, original, changed) {
  const newTtl = changed.ttl ? typedTtl() : undefined;
  if (changed.value) {
    const options = { ttl: newTtl, keepTtl: !newTtl, ifDigest: original.digest };
    if (!(await api.set(key, typedValue(), options))) throw await explainConflict(key);
    if (!changed.ttl || newTtl) return;
  }
  // Taking the expiry from a key that has none changes nothing either.
  if (changed.ttl && !(await api.expire(key, newTtl)) && !(await api.inspect(key)).value)
    throw await explainConflict(key);
}

/**
 * @param {Bytes} [key] With `value`, what the fields start from.
 * @param {api.StringValue | null} [value]
 * @returns {Promise<Bytes | undefined>} The key that was set.
 */
export function askForValue(key, value) {
  const isCut = !!value && value.start.length < value.length;
  const whole = value && !isCut ? value.start : new Uint8Array();
  const plain = asText(whole, false);
  // A text area turns every carriage return into a line feed.
  escapes.checked = plain === null || plain.includes("\r");
  name.value = key ? escaped(key) : "";
  text.value = escapes.checked ? escaped(whole) : (plain ?? "");
  ttl.value = typeof value?.ttlMs === "number" ? duration(Math.max(value.ttlMs, 1)) : "";
  ttl.placeholder = `90s, 1h 30m or 1d; empty for ${value ? "no expiry" : "the cache's default"}`;
  const first = { name: name.value, text: text.value, ttl: ttl.value };
  const save = async () => {
    if (name.value === "" && key?.length !== 0) throw new Error("the key is empty");
    const bytes = unescaped(name.value);
    if (value && name.value === first.name) {
      await change(bytes, value, { value: escaped(typedValue()) !== escaped(whole), ttl: ttl.value !== first.ttl });
    } else if (isCut && text.value === first.text) {
      throw new Error("the value is too long to copy here");
    } else {
      await create(bytes);
    }
    return bytes;
  };
  const saved = ask("editor", save, isCut ? "The value is too long to edit here. Typing one replaces all of it." : "");
  if (key) text.focus();
  return saved;
}
