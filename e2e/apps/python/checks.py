"""What the checks share: where the cache is, and how an outcome is compared."""

import os
import sys
import time
from collections.abc import Callable

PORT, OTHER_PORT = (int(port) for port in sys.argv[1:3])
MEMCACHED_PORT = int(os.environ["MEMCACHED_PORT"])
PATIENCE_SECONDS = 60
# No check flushes this one.
QUEUE_DATABASE = 9

Check = Callable[[str], None]


def url(database: int = 0, port: int = PORT) -> str:
    return f"redis://127.0.0.1:{port}/{database}"


def expect(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"{what}: {actual!r:.300} is not {expected!r:.300}")


def eventually(what: str, actual: Callable[[], object], expected: object) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (seen := actual()) != expected and time.monotonic() < deadline:
        time.sleep(0.02)
    expect(what, seen, expected)
