import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { createClient, WatchError } from "redis";

for (const RESP of [2, 3]) {
  const client = await createClient({ url: process.env.REDIS_URL, RESP }).connect();
  const other = await client.duplicate().connect();
  await client.flushDb();
  await client.mSet({ hello: "a", foo: "b", bar: "c" });
  assert.deepEqual(await client.mGet(["bar", "none", "hello"]), ["c", null, "a"]);
  const found = [];
  for await (const keys of client.scanIterator()) found.push(...keys);
  assert.deepEqual(found.sort(), ["bar", "foo", "hello"]);

  assert.deepEqual(await client.multi().incr("{u}n").incr("{u}m").exec(), [1, 1]);
  await client.watch("{u}n");
  await other.incr("{u}n");
  await assert.rejects(client.multi().incr("{u}n").exec(), WatchError);

  const popped = other.brPop(["{hello}q", "{foo}q"], 0);
  await client.lPush("{foo}q", "job");
  assert.deepEqual(await popped, { key: "{foo}q", element: "job" });

  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await other.subscribe(["a", "b"], hear);
  assert.equal(await client.publish("b", "hi"), 1);
  assert.equal(await heard, "hi");
  await other.unsubscribe();

  if (RESP === 3) {
    const cached = await createClient({ url: process.env.REDIS_URL, RESP, clientSideCache: { ttl: 0 } }).connect();
    assert.deepEqual([await cached.get("foo"), await cached.get("foo")], ["b", "b"]);
    assert.equal(cached.clientSideCache.stats().hitCount, 1);
    await client.set("foo", "new");
    while ((await cached.get("foo")) !== "new") await sleep(5);
    await cached.close();
  }
  await Promise.all([client.close(), other.close()]);
}
console.log("passed");
