// Dialogs: how one is shown, the one for the password, and the question before something is destroyed.

import * as api from "./api.js";
import { find, part, say } from "./dom.js";

/**
 * Shows a dialog until `submit` succeeds or the user gives up. A failure is shown in it, and what was typed stays.
 * @template T
 * @param {string} id
 * @param {() => Promise<T>} submit
 * @param {string} [warning]
 * @returns {Promise<T | undefined>}
 */
export function ask(id, submit, warning = "") {
  const dialog = find(id, HTMLDialogElement);
  const complain = (/** @type {string} */ text) => dialog.querySelectorAll(".error").forEach((it) => say(it, text));
  const open = new AbortController();
  let busy = false;
  complain(warning);
  dialog.showModal();
  return new Promise((resolve) => {
    /** @param {T | undefined} outcome */
    const finish = (outcome) => {
      open.abort();
      dialog.close();
      resolve(outcome);
    };
    /** @param {Event} event */
    const send = async (event) => {
      event.preventDefault();
      if (busy) return;
      dialog.ariaBusy = String((busy = true));
      complain("");
      try {
        finish(await submit());
      } catch (error) {
        complain(`That did not work: ${api.reason(error)}.`);
      }
      dialog.ariaBusy = String((busy = false));
    };
    /** @param {Event} event */
    const cancel = (event) => {
      event.preventDefault();
      // What has been sent cannot be called back.
      if (!busy) finish(undefined);
    };
    const { signal } = open;
    dialog.addEventListener("submit", send, { signal });
    dialog.addEventListener("cancel", cancel, { signal });
    dialog.addEventListener("close", () => dialog.open || busy || finish(undefined), { signal });
    dialog.querySelector(".cancel")?.addEventListener("click", cancel, { signal });
  });
}

export async function askForPassword() {
  const input = find("password", HTMLInputElement);
  await ask("login", async () => {
    api.logIn(find("user", HTMLInputElement).value.trim(), input.value);
    input.select();
    await api.overview();
  });
  input.value = "";
}

/**
 * Asks before it does `deed`. The question starts on Cancel, so that Enter alone destroys nothing.
 * @template T
 * @param {{title: string, text: string, button: string}} question
 * @param {() => Promise<T>} deed
 * @returns {Promise<{outcome: T} | undefined>}
 */
export function confirm({ title, text, button }, deed) {
  say(part("confirm-title"), title);
  say(part("confirm-text"), text);
  say(part("confirm-deed"), button);
  return ask("confirm", async () => ({ outcome: await deed() }));
}
