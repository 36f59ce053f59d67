// Numbers as people read them.

export const NONE = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const compact = (number) => (number > 0 && number < 1 ? number.toFixed(1) : short.format(number));

/**
 * @param {number} number
 * @param {string} noun
 */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} number */
const threeDigits = (number) => String(number >= 100 ? Math.round(number) : Number(number.toPrecision(3)));

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${threeDigits(bytes / 1024 ** power)} ${units[power]}`;
}

/** @param {number} micros */
export function latency(micros) {
  if (micros < 999.5) return `${Math.round(micros)} µs`;
  return micros < 999_500 ? `${threeDigits(micros / 1e3)} ms` : `${threeDigits(micros / 1e6)} s`;
}

/**
 * The two largest units, such as `1h 5m`.
 * @param {number} ms
 */
export function duration(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  const seconds = Math.round(ms / 1000);
  const amounts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const first = amounts.findIndex((amount) => amount > 0);
  const parts = amounts.map((amount, index) => (amount > 0 ? `${count(amount)}${"dhms"[index]}` : ""));
  return parts
    .slice(first, first + 2)
    .join(" ")
    .trim();
}

/**
 * The reverse of `duration`, in the node's notation. What this does not know is left for the node to read or refuse.
 * @param {string} text
 */
export function typedDuration(text) {
  const joined = text.trim().replace(/(?<=\d),(?=\d{3})|(?<=\d) +(?=[a-z])|(?<=[a-z]) +(?=\d)/g, "");
  return joined.replace(/^(\d+(?:\.\d+)?)d/, (_, days) => `${Number(days) * 24}h`);
}
