// redis-commander, through the API that its page uses.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import process from "node:process";
import { URL, fileURLToPath } from "node:url";
import { connect, eventually, listen, urls } from "./checks.js";

const program = fileURLToPath(new URL("node_modules/redis-commander/bin/redis-commander.js", import.meta.url));

/** @returns {Promise<import("./checks.js").Check>} */
export async function commander() {
  const redis = await connect(urls[1]);
  return async (name) => {
    await redis.set(`${name}:text`, "some words");
    await redis.hSet(`${name}:hash`, "colour", "green");
    await redis.rPush(`${name}:list`, ["a", "b"]);

    const free = createServer();
    const site = await listen(free);
    await once(free.close(), "close");
    const port = new URL(urls[0]).port;
    const flags = ["--noload", "--nosave", "--address=127.0.0.1", `--port=${new URL(site).port}`];
    const child = spawn(process.execPath, [program, ...flags, "--redis-host=127.0.0.1", `--redis-port=${port}`], {
      stdio: "ignore",
    });
    /** @type {(path: string) => Promise<any>} */
    const get = async (path) => (await globalThis.fetch(`${site}/apiv2/${path}`)).json();
    try {
      const connection = `R:127.0.0.1:${port}:0`;
      /** @type {() => Promise<{key: string}[] | undefined>} */
      const info = () => get("server/info").then((page) => page.data[0].info, () => undefined);
      await eventually(async () => (await info())?.some((row) => row.key === "Used cpu sys"), true);
      /** @type {{text: string}[]} */
      const tree = (await get(`keystree/${connection}/${name}:`)).data;
      assert.deepEqual(tree.map((node) => node.text).sort(), ["hash", "list (2)", "text"]);
      assert.equal((await get(`key/${connection}/${name}:text`)).value, "some words");
      assert.deepEqual((await get(`key/${connection}/${name}:hash`)).data, { colour: "green" });
    } finally {
      child.kill();
    }
  };
}
