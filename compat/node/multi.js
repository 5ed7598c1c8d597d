// A transaction over many keys, in "ioredis" or in "redis".
import assert from "node:assert/strict";
import { passed } from "./passed.js";

const [name, url] = [process.argv[2], process.env.REDIS_URL];
const library = await import(name);
const client = name === "ioredis" ? new library.Redis(url) : await library.createClient({ url }).connect();

const keys = Array.from({ length: 20 }, (_, i) => `k${i}`);
const transaction = client.multi();
keys.forEach((key) => transaction.append(key, key));
assert.deepEqual(await transaction.exec(), keys.map((key) => (name === "ioredis" ? [null, key.length] : key.length)));
assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);

await client.quit();
passed(name);
