"""Job queues, each with a worker process that its own command starts, and Django Channels."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from channels_redis.core import RedisChannelLayer
from rq import Queue

from checks import OTHER_PORT, PATIENCE_SECONDS, QUEUE_DATABASE, Check, eventually, expect, url

os.environ["CACHE_URL"] = url(QUEUE_DATABASE)

import jobs  # noqa: E402

JOBS = 10


def start_worker(*command: str) -> None:
    """The worker is connected to the other node, and ends with this program."""
    environment = os.environ | {"CACHE_URL": url(QUEUE_DATABASE, OTHER_PORT)}
    program = Path(sys.executable).with_name(command[0])
    words = ["setpriv", "--pdeathsig=TERM", str(program), *command[1:]]
    quiet = subprocess.DEVNULL
    subprocess.Popen(words, cwd=Path(__file__).parent, env=environment, stdin=quiet, stdout=quiet)


def each_runs_once(enqueue: Callable[[str, int], object]) -> Check:
    def check(name: str) -> None:
        for number in range(JOBS):
            enqueue(name, number)
        eventually("the runs", lambda: sorted(map(int, jobs.cache.lrange(name, 0, -1))), list(range(JOBS)))

    return check


def celery() -> Check:
    start_worker("celery", "--app=jobs:celery", "worker", "--concurrency=2")
    return each_runs_once(jobs.note_by_celery.delay)


def dramatiq() -> Check:
    start_worker("dramatiq", "jobs", "--processes=1")
    return each_runs_once(jobs.note_by_dramatiq.send)


def rq() -> Check:
    start_worker("rq", "worker", "--quiet", "--url", url(QUEUE_DATABASE, OTHER_PORT))
    queue = Queue(connection=jobs.cache)

    def check(name: str) -> None:
        each_runs_once(lambda name, number: queue.enqueue(jobs.note, name, number))(name)
        result = queue.enqueue(jobs.note, name, 7).latest_result(timeout=PATIENCE_SECONDS)
        expect("a result", result and result.return_value, 7)

    return check


def channels() -> Check:
    # redis-py 8 gives up on a read after five seconds, which is how long this layer blocks.
    sender, receiver = (
        RedisChannelLayer([{"address": address, "socket_timeout": None}])
        for address in (url(QUEUE_DATABASE), url(QUEUE_DATABASE, OTHER_PORT))
    )
    loop = asyncio.new_event_loop()

    async def chat(name: str) -> None:
        members = [await receiver.new_channel() for _ in range(3)]
        for member in members:
            await receiver.group_add(name, member)
        for number in range(JOBS):
            message = {"type": "chat", "number": number}
            heard = asyncio.gather(*map(receiver.receive, members))
            await sender.group_send(name, message)
            expect("a group's message", await asyncio.wait_for(heard, PATIENCE_SECONDS), [message] * len(members))

    return lambda name: loop.run_until_complete(chat(name))
