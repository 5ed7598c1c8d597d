// One lock on several resources, which redlock takes in one script.
import assert from "node:assert/strict";
import Redis from "ioredis";
import Redlock from "redlock";
import { passed } from "./passed.js";

const redlock = new Redlock([new Redis(process.env.REDIS_URL)], { retryCount: 0 });
const resources = ["account:1", "invoice:2", "order:3", "stock:4", "user:5"];

const lock = await redlock.lock(resources, 60_000);
for (const resource of resources) await assert.rejects(redlock.lock(resource, 60_000), Redlock.LockError);
await (await lock.extend(60_000)).unlock();
for (const resource of resources) await redlock.lock(resource, 60_000);

await redlock.quit();
passed("redlock");
