"""RQ, with a dependency between jobs and a queue emptied by its script."""
import operator
import os

import redis
import rq

r = redis.Redis.from_url(os.environ["REDIS_URL"])
high, low = rq.Queue("high", connection=r), rq.Queue("low", connection=r)

first = low.enqueue(operator.add, 2, 3)
second = high.enqueue(operator.mul, 6, 7, depends_on=first)
rq.Worker([high, low], connection=r).work(max_jobs=2)
assert (first.return_value(), second.return_value()) == (5, 42)

dropped = [low.enqueue(operator.add, i, i) for i in range(10)]
low.empty()
assert not any(r.exists(job.key) for job in dropped)

print("passed", rq.VERSION)
