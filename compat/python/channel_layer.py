"""channels-redis. To receive, it runs a script that has its keys among the arguments."""
import asyncio
import os

import channels_redis
from channels_redis.core import RedisChannelLayer


async def main():
    # Each layer stands for a process, and has a key of its own.
    sender, *layers = [RedisChannelLayer(hosts=[os.environ["REDIS_URL"]]) for _ in range(9)]
    members = [(layer, await layer.new_channel()) for layer in layers]
    for layer, channel in members:
        await sender.send(channel, {"type": "direct"})
        assert await layer.receive(channel) == {"type": "direct"}
        await layer.group_add("room", channel)
    await sender.group_send("room", {"type": "all"})
    for layer, channel in members:
        assert await layer.receive(channel) == {"type": "all"}
    await sender.flush()


asyncio.run(asyncio.wait_for(main(), 60))
print("passed", channels_redis.__version__)
