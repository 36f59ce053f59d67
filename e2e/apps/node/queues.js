// Job queues. The producer and the worker are connected to different nodes.
import assert from "node:assert/strict";
import { URL } from "node:url";
import Bull from "bull";
import { Queue, QueueEvents, Worker } from "bullmq";
import { urls } from "./checks.js";

const NUMBERS = [...Array(10).keys()];
// No check flushes this database.
const [here, there] = urls.map((url) => ({ host: "127.0.0.1", port: Number(new URL(url).port), db: 9 }));

/**
 * @param {(process: (number: number) => number) => (number: number) => Promise<unknown>} start
 *   Starts a worker, and gives the way to have a job done and to hear its result.
 * @returns {import("./checks.js").Check}
 */
function eachRunsOnce(start) {
  /** @type {number[]} */
  const runs = [];
  const run = start((number) => runs.push(number) && number * number);
  return async () => {
    const squares = NUMBERS.map((number) => number * number);
    assert.deepEqual(await Promise.all(NUMBERS.map(run)), squares);
    assert.deepEqual(runs.splice(0).sort(), NUMBERS);
  };
}

export async function bullMq() {
  const [queue, events] = [new Queue("bullmq", { connection: here }), new QueueEvents("bullmq", { connection: here })];
  await events.waitUntilReady();
  return eachRunsOnce((process) => {
    new Worker("bullmq", async (job) => process(job.data.number), { connection: there });
    return async (number) => {
      const job = await queue.add("square", { number }, { delay: number % 2 ? 50 : 0, priority: number % 3 });
      return job.waitUntilFinished(events);
    };
  });
}

export async function bull() {
  const [queue, worker] = [here, there].map((redis) => new Bull("bull", { redis }));
  return eachRunsOnce((process) => {
    worker.process(async (job) => process(job.data.number));
    return async (number) => (await queue.add({ number }, { delay: number % 2 ? 50 : 0 })).finished();
  });
}
