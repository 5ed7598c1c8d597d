import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import Redis from "ioredis";
import { passed } from "./passed.js";

const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null });
const queue = new Queue("sums", { connection });
const events = new QueueEvents("sums", { connection });
const flows = new FlowProducer({ connection });
const workers = [
  new Worker("parts", async (job) => job.data.n * 2, { connection }),
  new Worker("sums", async (job) => {
    if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("once");
    return Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.n);
  }, { connection }),
];
await Promise.all([events, ...workers].map((part) => part.waitUntilReady()));

const finished = (job) => job.waitUntilFinished(events, 60_000);
assert.equal(await finished(await queue.add("plain", { n: 1 })), 1);
assert.equal(await finished(await queue.add("delayed", { n: 2 }, { delay: 200 })), 2);
assert.equal(await finished(await queue.add("flaky", { n: 3 }, { attempts: 2 })), 3);
const children = [1, 2, 3].map((n) => ({ name: "part", queueName: "parts", data: { n } }));
assert.equal(await finished((await flows.add({ name: "flow", queueName: "sums", data: { n: 0 }, children })).job), 12);
assert.equal((await queue.getWorkers()).length, 1);
assert.equal(await queue.getCompletedCount(), 4);

await Promise.all([queue, events, flows, ...workers].map((part) => part.close()));
await connection.quit();
passed("bullmq");
