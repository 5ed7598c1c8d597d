// BullMQ's producer or worker, with a prefix for its keys. moving_test.go describes the ledger.
import assert from "node:assert/strict";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import Redis from "ioredis";

const [role, prefix] = process.argv.slice(2);
const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null });
const ledger = new Redis(process.env.LEDGER_URL);
const blocking = ledger.duplicate();
const take = async (list) => (await blocking.blpop(list, 0))[1];
const report = (error) => ledger.rpush("errors", String(error));

async function produce() {
  const queue = new Queue("numbers", { connection, prefix }).on("error", report);
  let added = 0;
  for (let number; (number = await take("orders")) !== "end"; added++) {
    await queue.add("count", { number });
  }
  while (await queue.getJobCountByTypes("waiting", "active", "delayed")) await setTimeout(20);
  assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: added, failed: 0 });
  await queue.close();
  console.log("passed");
}

async function work() {
  const worker = new Worker("numbers", async (job) => {
    assert.ok(job.data.number, `job ${job.id} came without its data`);
    await ledger.rpush("runs", job.data.number);
    await take("permits");
  }, { connection, prefix, concurrency: 3 });
  worker.on("error", report).on("failed", (_, error) => report(error));
  await once(process, "SIGTERM");
  await worker.close();
}

await { produce, work }[role]().catch(report);
await Promise.all([connection, ledger, blocking].map((client) => client.quit()));
