// Keyv's setMany, a transaction whose failure it hides.
import assert from "node:assert/strict";
import KeyvRedis from "@keyv/redis";
import Keyv from "keyv";
import { passed } from "./passed.js";

const keyv = new Keyv(new KeyvRedis(process.env.REDIS_URL));
const keys = Array.from({ length: 20 }, (_, i) => `k${i}`);
await keyv.setMany(keys.map((key) => ({ key, value: key, ttl: 600_000 })));
assert.deepEqual(await keyv.getMany(keys), keys);

await keyv.disconnect();
passed("keyv");
