"""Celery, with the proxy as broker and result backend."""
import os

import celery
from celery.contrib.testing.worker import start_worker

url: str = os.environ["REDIS_URL"]
if url.startswith("rediss:"):
    url += "?ssl_cert_reqs=required"
app = celery.Celery("jobs", broker=url, backend=url)


@app.task(name="add", acks_late=True)
def add(a, b):
    return a + b


@app.task(name="total")
def total(numbers):
    return sum(numbers)


with start_worker(app, perform_ping_check=False):
    assert add.delay(2, 3).get(timeout=60) == 5
    # Each result's subscription races the job itself.
    for i in range(200):
        assert add.apply_async((i, 1), priority=i % 10).get(timeout=60) == i + 1
    assert celery.chord(add.s(i, i) for i in range(10))(total.s()).get(timeout=60) == 90
    assert app.control.ping(timeout=60, limit=1)

print("passed", celery.__version__)
