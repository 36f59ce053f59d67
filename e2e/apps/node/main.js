// Node's layers. See ../README.md.
import process from "node:process";
import { createInterface } from "node:readline";
import { inspect } from "node:util";
import { cacheManager, sessions } from "./caches.js";
import { commander } from "./commander.js";
import { expressRateLimit, rateLimiterFlexible } from "./limiters.js";
import { bull, bullMq } from "./queues.js";
import { socketIo } from "./sockets.js";

/** @type {Record<string, () => Promise<import("./checks.js").Check>>} */
const layers = {
  bull,
  bullmq: bullMq,
  "cache-manager": cacheManager,
  "connect-redis": sessions,
  "express-rate-limit": expressRateLimit,
  "rate-limiter-flexible": rateLimiterFlexible,
  "redis-commander": commander,
  "socket.io": socketIo,
};

/** @type {Record<string, import("./checks.js").Check>} */
const checks = {};
process.stdout.write(`${Object.keys(layers).join(" ")}\n`);
for await (const line of createInterface({ input: process.stdin })) {
  const [layer, name] = line.split(" ");
  try {
    checks[layer] ??= await layers[layer]();
    await checks[layer](name);
    process.stdout.write("ok\n");
  } catch (error) {
    process.stdout.write(`error ${inspect(error).replaceAll(/\s+/g, " ")}\n`);
  }
}
process.exit();
