"""redis-py. With the argument "emulated", also what needs cross_shard: emulate."""
import os
import sys
import threading

import redis

r = redis.Redis.from_url(os.environ["REDIS_URL"], decode_responses=True, client_name="py")
keys = [f"k{i}" for i in range(50)]

assert r.mset({key: key for key in keys})
assert r.mget(keys) == keys
assert sorted(r.scan_iter("k*")) == sorted(keys)
assert r.info()["db0"]["keys"] == 50
assert [c["name"] for c in r.client_list()] == ["py"]
assert r.pipeline().incr("{u}a").incr("{u}b").ping().execute() == [1, 1, True]

tries = []


def double(pipe):
    value = int(pipe.get("{u}a"))
    if not tries:
        r.incr("{u}a")
    tries.append(value)
    pipe.multi()
    pipe.set("{u}a", value * 2)


r.transaction(double, "{u}a")
assert tries == [1, 2] and r.get("{u}a") == "4"

script = r.register_script("return redis.call('get', KEYS[1])")
pipe = r.pipeline(transaction=False)
for key in keys:
    script([key], client=pipe)
assert pipe.execute() == keys

with r.lock("lock", timeout=30):
    assert not r.lock("lock").acquire(blocking=False)

sub = r.pubsub()
sub.psubscribe("news.*")
assert sub.get_message(timeout=30)["data"] == 1
assert r.publish("news.today", "hi") == 1
assert sub.get_message(timeout=30)["data"] == "hi"

threading.Thread(target=r.rpush, args=("bar", "job")).start()
assert r.brpop(["hello", "foo", "bar"], timeout=30) == ("bar", "job")

# What Django's set_many sends.
pipe = r.pipeline().mset({key: 1 for key in keys})
for key in keys:
    pipe.expire(key, 1000)
if "emulated" in sys.argv:
    assert pipe.execute() == [True] * 51
    assert r.rename("k1", "hello") and r.ttl("hello") > 0
else:
    try:
        pipe.execute()
        sys.exit("a transaction over several shards ran")
    except redis.ResponseError as error:
        assert "CROSSSHARD" in str(error) and r.get("k1") == "k1"

print("passed", redis.__version__)
