"""The jobs that the queues' workers run. Each leaves its number in a list, so that the runs can be counted."""

import os

import dramatiq
from celery import Celery
from dramatiq.brokers.redis import RedisBroker
from redis import Redis

URL = os.environ["CACHE_URL"]
cache = Redis.from_url(URL)


def note(name: str, number: int) -> int:
    cache.rpush(name, number)
    return number


celery = Celery("jobs", broker=URL, backend=URL)
note_by_celery = celery.task(name="note")(note)

broker = RedisBroker(url=URL)
dramatiq.set_broker(broker)


@dramatiq.actor
def note_by_dramatiq(name: str, number: int) -> None:
    note(name, number)
