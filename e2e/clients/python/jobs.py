"""Celery, with one mode's instance as its broker and its result store."""

import os
import sys

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

mode, password = sys.argv[1], os.environ["PASSWORD"]
url = f"{'sentinel' if mode == 'sentinel' else 'redis'}://:{password}@{os.environ[mode.upper()]}"
options = {
    "plain": {},
    "sentinel": {"master_name": "sentinel", "sentinel_kwargs": {"password": password}},
    # Its transactions and its BRPOP name several keys, which must share a slot.
    "proxy": {"global_keyprefix": "{celery}"},
}[mode]
app = Celery("jobs", broker=url, backend=url)
app.conf.update(broker_transport_options=options, result_backend_transport_options=options)


@app.task
def square(number):
    return number * number


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True)
def second_try(self):
    if self.request.retries == 0:
        raise self.retry(countdown=0.1)
    return "done"


with start_worker(app, perform_ping_check=False, shutdown_timeout=60):
    assert square.delay(7).get(timeout=120) == 49
    assert chord(square.s(number) for number in range(20))(total.s()).get(timeout=120) == 2470
    assert second_try.delay().get(timeout=120) == "done"
