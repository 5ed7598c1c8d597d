"""RQ's producer or worker. moving_test.go describes the ledger."""
import os
import sys
import time

import redis
import rq

ledger: redis.Redis = redis.Redis.from_url(os.environ["LEDGER_URL"], decode_responses=True)


def count(number: str) -> None:
    ledger.rpush("runs", number)
    ledger.blpop("permits")


def report(_job: rq.job.Job, _kind: type[BaseException], error: BaseException, _traceback: object) -> None:
    ledger.rpush("errors", repr(error))


def produce(queue: rq.Queue) -> None:
    added = 0
    while (number := ledger.blpop("orders")[1]) != "end":
        queue.enqueue("rq_moving.count", number)  # RQ refuses a function of __main__
        added += 1
    while queue.finished_job_registry.count < added:
        time.sleep(0.02)
    assert (queue.count, queue.started_job_registry.count, queue.failed_job_registry.count) == (0, 0, 0)
    print("passed")


def work(queue: rq.Queue) -> None:
    # The default worker forks for each job, which is too slow for a thousand.
    rq.SimpleWorker([queue], connection=queue.connection, exception_handlers=[report]).work(logging_level="WARNING")


if __name__ == "__main__":
    try:
        {"produce": produce, "work": work}[sys.argv[1]](rq.Queue(connection=redis.Redis.from_url(os.environ["REDIS_URL"])))
    except Exception as error:
        ledger.rpush("errors", repr(error))
        raise
