"""pymemcache, and pylibmc over the text and the binary protocol."""
import os

import pylibmc
import pymemcache

address = os.environ["MEMCACHED"]
values = {f"k{i}": str(i).encode() for i in range(100)}

client = pymemcache.Client(address)  # its writes are noreply by default
client.set_many(values)
assert client.get_many([*values, "none"]) == values
value, token = client.gets("k7")
assert client.cas("k7", b"8", token) and not client.cas("k7", b"9", token)
assert client.incr("k7", 2) == 10
assert client.stats()[b"curr_items"] == 100
client.flush_all()
assert client.get_many(values) == {}

for binary in (False, True):
    client = pylibmc.Client([address], binary=binary, behaviors={"cas": True})
    assert client.set_multi(values) == []
    assert client.get_multi([*values, "none"]) == values
    value, token = client.gets("k7")
    assert client.cas("k7", {"an": "object"}, token) and client.get("k7") == {"an": "object"}
    assert client.incr("k8", 2) == 10 and not client.add("k8", b"x") and client.touch("k8", 100)
    assert int(client.get_stats()[0][1]["curr_items"]) >= 100
    assert client.delete_multi(list(values)) and client.get_multi(list(values)) == {}

print("passed", pymemcache.__version__, pylibmc.__version__)
