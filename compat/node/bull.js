import assert from "node:assert/strict";
import Queue from "bull";
import { passed } from "./passed.js";

const queue = new Queue("doubles", process.env.REDIS_URL);
queue.process(async (job) => {
  if (job.data.isFlaky && job.attemptsMade === 0) throw new Error("once");
  return job.data.n * 2;
});

const result = async (data, options) => (await queue.add(data, options)).finished();
assert.equal(await result({ n: 1 }), 2);
assert.equal(await result({ n: 2 }, { delay: 200 }), 4);
assert.equal(await result({ n: 3, isFlaky: true }, { attempts: 2 }), 6);
assert.deepEqual(await queue.getJobCounts(), { waiting: 0, active: 0, completed: 3, failed: 0, delayed: 0, paused: 0 });

await queue.close();
passed("bull");
