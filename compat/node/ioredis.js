import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

for (const protocol of [2, 3]) {
  const redis = new Redis(process.env.REDIS_URL, { protocol, enableAutoPipelining: true });
  const keys = Array.from({ length: 50 }, (_, i) => `k${i}`);
  await redis.flushdb();
  await Promise.all(keys.map((key) => redis.set(key, key)));
  assert.deepEqual(await redis.mget(keys), keys);
  assert.equal((await redis.scanStream().toArray()).flat().length, 50);

  // It sends the text once for each socket, and then the hash wherever the key is.
  redis.defineCommand("shout", { numberOfKeys: 1, lua: `return redis.call('append', KEYS[1], '!') -- ${protocol}` });
  const pipeline = redis.pipeline();
  keys.forEach((key) => pipeline.shout(key).get(key));
  assert.deepEqual(await pipeline.exec(), keys.flatMap((key) => [[null, key.length + 1], [null, `${key}!`]]));

  await redis.watch("{u}n");
  assert.deepEqual(await redis.multi().incr("{u}n").incr("{u}m").exec(), [[null, 1], [null, 1]]);

  const other = redis.duplicate();
  const popped = other.blpop("hello", "foo", "bar", 0);
  await redis.rpush("bar", "job");
  assert.deepEqual(await popped, ["bar", "job"]);

  assert.equal(await other.subscribe("a", "b"), 2);
  const heard = once(other, "message");
  assert.equal(await redis.publish("b", "hi"), 1);
  assert.deepEqual(await heard, ["b", "hi"]);
  await other.unsubscribe();
  await Promise.all([redis.quit(), other.quit()]);
}
console.log("passed");
