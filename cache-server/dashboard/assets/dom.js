// Making and changing elements. Strings only ever become text nodes; the page's policy forbids anything else.

/** Far enough apart to tell at a glance. Later shards go round by the golden angle. */
const HUES = [274, 182, 68, 352, 232, 138, 32, 312];

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no ${kind.name} #${id}`);
  return element;
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Leaves text that is the same alone, which keeps a selection and does not make a screen reader repeat it.
 * @param {Element} element
 * @param {string} text
 */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Gives `parent` these children, and keeps the focus where it is if that is among them.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function arrange(parent, children) {
  if (children.length === parent.children.length && children.every((it, at) => parent.children[at] === it)) return;
  const focused = document.activeElement;
  parent.replaceChildren(...children);
  if (focused instanceof HTMLElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

/** @param {number} shard */
export const hueOf = (shard) => HUES[shard] ?? (shard * 137.508) % 360;

/**
 * @template {HTMLElement | SVGElement} T
 * @param {T} element
 * @param {number} hue
 */
export function tint(element, hue) {
  element.classList.add("tinted");
  element.style.setProperty("--hue", String(hue));
  return element;
}

/**
 * Makes the buttons in a list one stop for Tab, with the arrow keys, Home and End moving among them.
 * @param {HTMLElement} list
 * @returns {() => void} To be called after the buttons have changed.
 */
export function rove(list) {
  const buttons = () => [...list.querySelectorAll("button")];
  const settle = () => {
    const all = buttons();
    const stop = all.find((it) => it === document.activeElement) ?? all.find((it) => it.tabIndex === 0) ?? all[0];
    for (const button of all) button.tabIndex = button === stop ? 0 : -1;
  };
  list.addEventListener("focusin", settle);
  list.addEventListener("keydown", (event) => {
    const all = buttons();
    const at = all.findIndex((it) => it === document.activeElement);
    const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: all.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    all[to]?.focus();
  });
  return settle;
}
