"""Celery's worker gets SIGTERM while it holds countdown tasks, and a later one must run them."""
import contextlib
import os
import subprocess
import sys
import time

import celery
import redis

url = os.environ["REDIS_URL"]
app = celery.Celery("jobs", broker=url, backend=url)


@app.task(name="sign", bind=True)
def sign(task, n):
    return [task.request.hostname, n]


@contextlib.contextmanager
def worker(name):
    command = [sys.executable, "-m", "celery", "-A", "celery_shutdown", "worker", "-c", "1", "-n", name]
    with subprocess.Popen(command, cwd=os.path.dirname(__file__)) as process:
        try:
            yield
        finally:
            process.terminate()
    assert process.returncode == 0


if __name__ == "__main__":
    r = redis.Redis.from_url(url)
    with worker("first@test"):
        assert sign.delay(0).get(timeout=60) == ["first@test", 0]
        pending = [sign.apply_async([n], countdown=10) for n in range(5)]
        # Celery itself strands a task if the signal comes as it receives one, so ask what it holds.
        inspect, deadline = app.control.inspect(["first@test"], timeout=60), time.monotonic() + 60
        while len(inspect.scheduled()["first@test"]) < 5:
            assert time.monotonic() < deadline
        time.sleep(0.5)
    assert (r.llen("celery"), r.hlen("unacked")) == (5, 0)
    with worker("later@test"):
        assert [result.get(timeout=60) for result in pending] == [["later@test", n] for n in range(5)]

    print("passed", celery.__version__)
