// The real binaries as child processes on loopback.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";

/** @typedef {{after: (cleanup: () => unknown) => void}} Scope A test, which cleans up when it ends. */

/** It only keeps a failing test from hanging. */
export const DEADLINE_MS = 180_000;

/**
 * Calls `attempt` until it does not throw.
 * @template T
 * @param {() => Promise<T>} attempt
 */
export async function until(attempt) {
  const started = performance.now();
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      const waited = performance.now() - started;
      if (waited > DEADLINE_MS) throw error;
      await pause(Math.min(20 + waited / 20, 500));
    }
  }
}

/** @param {number} port */
const isFree = (port) =>
  new Promise((resolve) => {
    const server = createServer().on("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });

/**
 * The first of a run of free ports, below those of the Rust tests and those that the kernel hands out.
 * @param {number} count
 */
function freePorts(count) {
  return until(async () => {
    const base = 10_000 + Math.floor(Math.random() * (10_000 - count));
    for (let port = base; port < base + count; port++) assert.ok(await isFree(port), `port ${port} is taken`);
    return base;
  });
}

/** @param {Scope} scope */
function temporaryFolder(scope) {
  const folder = mkdtempSync(join(tmpdir(), "ringcache-dashboard-"));
  scope.after(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/**
 * @param {Scope} scope
 * @param {string} name
 * @param {string[]} flags
 * @returns {() => Promise<unknown>} Stops it.
 */
function run(scope, name, flags) {
  assert.ok(process.env.RINGCACHE_BINARIES, "run this through cache-server/dashboard/check");
  const env = { PATH: process.env.PATH, RINGCACHE_THREADS: "1", RINGCACHE_LOG_LEVEL: "error" };
  const child = spawn(join(process.env.RINGCACHE_BINARIES, name), flags, {
    env,
    stdio: ["ignore", "ignore", "inherit"],
  });
  const ended = once(child, "exit");
  const stop = () => (child.kill() ? ended : Promise.resolve());
  scope.after(stop);
  return stop;
}

/**
 * @param {string} url
 * @param {RequestInit} [request]
 */
export async function call(url, request) {
  const response = await fetch(url, request);
  const body = Buffer.from(await response.arrayBuffer());
  if (!response.ok) throw new Error(`${url}: ${response.status} ${body}`);
  return body;
}

/**
 * @param {string} url
 * @param {object[]} operations
 * @returns {Promise<any[]>}
 */
export async function batch(url, operations) {
  return JSON.parse(`${await call(`${url}/batch`, { method: "POST", body: JSON.stringify({ operations }) })}`).results;
}

/**
 * Sends inline commands to a RESP port. None may fail.
 * @param {number} port
 * @param {string[]} lines
 */
export async function send(port, lines) {
  const socket = connect(port, "127.0.0.1");
  socket.write([...lines, "QUIT", ""].join("\r\n"));
  assert.doesNotMatch((await socket.toArray()).join(""), /^-/m);
}

/**
 * Stores `key:0`, `key:1` and so on.
 * @param {string} url
 * @param {number} count
 * @param {number} bytes
 */
export async function fill(url, count, bytes) {
  const operations = Array.from({ length: count }, (_, n) => ({
    op: "set",
    key: `key:${n}`,
    value: "v".repeat(bytes),
  }));
  await until(async () => assert.ok((await batch(url, operations)).every((result) => result.stored)));
}

/**
 * A `cache-server` with no cluster.
 * @param {Scope} scope
 * @param {{password?: string, users?: string, flags?: string[]}} options
 */
export async function standalone(scope, { password, users, flags = [] } = {}) {
  const port = await freePorts(2);
  const [url, all] = [`http://127.0.0.1:${port}`, [`--port=${port + 1}`, `--http-port=${port}`, ...flags]];
  if (password) {
    const file = join(temporaryFolder(scope), "password");
    writeFileSync(file, password);
    all.push(`--password-file=${file}`);
  }
  if (users) {
    const file = join(temporaryFolder(scope), "users");
    writeFileSync(file, users);
    all.push(`--users-file=${file}`);
  }
  const start = async () => {
    const stop = run(scope, "cache-server", all);
    await until(() => call(`${url}/health`));
    return stop;
  };
  return { url, respPort: port + 1, start, stop: await start() };
}

/**
 * A cluster called `demo` under `cache-operator local`, once it is ready.
 * @param {Scope} scope
 * @param {Record<string, unknown> & {shards: number}} spec
 */
export async function cluster(scope, spec, /** @type {string[]} */ flags = []) {
  const base = await freePorts(10 * spec.shards + 200);
  const file = join(temporaryFolder(scope), "cluster.json");
  const read = async (/** @type {string} */ path) => JSON.parse(`${await call(`http://127.0.0.1:${base}${path}`)}`);
  /** @param {Record<string, unknown>} changes */
  const edit = (changes) => {
    const manifest = { apiVersion: "ringcache.dev/v1alpha1", kind: "CacheCluster", metadata: { name: "demo" } };
    writeFileSync(`${file}.next`, JSON.stringify({ ...manifest, spec: { ...spec, ...changes } }));
    renameSync(`${file}.next`, file);
  };
  edit({});
  run(scope, "cache-operator", ["local", file, `--base-port=${base}`, ...flags]);
  await until(() => call(`http://127.0.0.1:${base}/readyz`));
  return {
    /** Of the first node, which is in shard 0. */
    url: `http://127.0.0.1:${base + 12}`,
    respPort: base + 10,
    edit,
    /** @returns {Promise<{shards: {primary: string, slots: [number, number][]}[]}>} */
    ring: () => read("/ring.json"),
    /**
     * @param {string} name
     * @param {NodeJS.Signals} signal
     */
    async signal(name, signal) {
      /** @type {{nodes: {name: string, pid: number}[]}} */
      const { nodes } = await read("/status");
      const pid = nodes.find((node) => node.name === name)?.pid;
      assert.ok(pid, `${name} is not running`);
      process.kill(pid, signal);
    },
  };
}
