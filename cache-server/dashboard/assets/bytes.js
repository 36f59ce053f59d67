// Keys and values are any bytes. These make them legible, and read them back exactly.

/**
 * @typedef {Uint8Array<ArrayBuffer>} Bytes
 * @typedef {string | {base64: string}} JsonBytes
 */

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** What would be invisible, pass for a space, or reorder the text around it. */
const UNSEEN = /(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}]/u;
/** In a value: controls other than line breaks and tabs, and marks that reorder text. */
const NOT_TEXT = /(?![\n\r\t])[\p{Cc}\p{Bidi_Control}]/u;
const DUMP_WIDTH = 16;

/** @param {number} byte */
const hex = (byte) => byte.toString(16).padStart(2, "0");

/** @param {Bytes} bytes */
function decode(bytes) {
  try {
    return decoder.decode(bytes);
  } catch {
    return null;
  }
}

/**
 * @param {JsonBytes} blob
 * @returns {Bytes}
 */
export function fromBlob(blob) {
  return typeof blob === "string" ? encoder.encode(blob) : Uint8Array.from(atob(blob.base64), (it) => it.charCodeAt(0));
}

/**
 * @param {Bytes} bytes
 * @returns {JsonBytes}
 */
export function toBlob(bytes) {
  return { base64: btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join("")) };
}

/**
 * One line in which no two byte strings look the same: `\xff` for what cannot be seen, and `\\` for a backslash.
 * @param {Bytes} bytes
 * @param {number} [limit] The bytes after this many become an ellipsis.
 */
export function escaped(bytes, limit = Infinity) {
  let [text, at] = ["", 0];
  while (at < Math.min(bytes.length, limit)) {
    const first = bytes[at];
    const size = first < 0xc2 ? 1 : first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
    const character = size === 1 && first > 0x7f ? null : decode(bytes.subarray(at, at + size));
    const atEdge = at === 0 || at === bytes.length - 1;
    if (character === null || UNSEEN.test(character) || (character === " " && atEdge)) {
      text += `\\x${hex(first)}`;
      at += 1;
    } else {
      text += character === "\\" ? "\\\\" : character;
      at += size;
    }
  }
  return at < bytes.length ? `${text}…` : text;
}

/**
 * The reverse of `escaped`.
 * @param {string} text
 * @returns {Bytes}
 */
export function unescaped(text) {
  const parts = text.split(/(\\x[0-9a-fA-F]{2}|\\\\?)/).map((part) => {
    if (part === "\\") throw new Error("a backslash must begin \\\\ or a byte such as \\xff");
    if (part === "\\\\") return [0x5c];
    return part.startsWith("\\") ? [parseInt(part.slice(2), 16)] : [...encoder.encode(part)];
  });
  return Uint8Array.from(parts.flat());
}

/**
 * The value as text, or null if it is binary.
 * @param {Bytes} bytes
 * @param {boolean} cut Whether the bytes are only its start, which may end inside a character.
 */
export function asText(bytes, cut) {
  const ends = cut ? [0, 1, 2, 3] : [0];
  const text = ends.map((less) => decode(bytes.subarray(0, bytes.length - less))).find((it) => it !== null);
  return text === undefined || NOT_TEXT.test(text) ? null : text;
}

/**
 * Offsets, bytes in hexadecimal, and those that are printable ASCII.
 * @param {Bytes} bytes
 */
export function dump(bytes) {
  const lines = [];
  for (let at = 0; at < bytes.length; at += DUMP_WIDTH) {
    const row = [...bytes.subarray(at, at + DUMP_WIDTH)];
    const pairs = row.map((byte, index) => hex(byte) + (index % 2 ? " " : "")).join("");
    const ascii = row.map((byte) => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : ".")).join("");
    lines.push(`${at.toString(16).padStart(4, "0")}  ${pairs.padEnd(DUMP_WIDTH * 2.5)} ${ascii}`);
  }
  return lines.join("\n");
}
