// BullMQ's jobs a second behind a backlog, for the benchmarks. See ../README.md.
import process from "node:process";
import { createInterface } from "node:readline";
import { Queue, Worker } from "bullmq";

const [port, backlog] = process.argv.slice(2).map(Number);
const name = process.argv[4];
const connection = { host: "127.0.0.1", port };
const job = { name: "job", data: { text: "x".repeat(900) }, opts: { removeOnComplete: true } };
const [queue, worker] = [new Queue(name, { connection }), new Worker(name, null, { connection })];

for (let added = 0; added < backlog; added += 100) await queue.addBulk(Array(100).fill(job));
for await (const line of createInterface({ input: process.stdin })) {
  const [started, seconds] = [Date.now(), Number(line)];
  let jobs = 0;
  for (; Date.now() < started + seconds * 1000; jobs++) {
    await queue.add(job.name, job.data, job.opts);
    await (await worker.getNextJob("token")).moveToCompleted(null, "token", false);
  }
  process.stdout.write(`${(jobs * 1000) / (Date.now() - started)}\n`);
}
process.exit();
