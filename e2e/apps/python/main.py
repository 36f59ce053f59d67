"""Python's layers, and the command-line tools. See ../README.md."""

import sys
import traceback
from collections.abc import Callable
from functools import cache

import asyncio_layers
import celery_layer
import django_admin
import django_layers
import flask_layers
import gitea
import habits
import memcached_layers
import queues
import tools
from checks import Check

LAYERS: dict[str, Callable[[], Check]] = {
    "django": django_layers.built_in,
    "django-redis": django_layers.django_redis,
    "django-redisboard": django_admin.redisboard,
    "django-memcached": memcached_layers.django,
    "meta-memcache": memcached_layers.meta,
    "flask-caching": flask_layers.caching,
    "flask-session": flask_layers.sessions,
    "cachelib": flask_layers.cachelib,
    "flask-limiter": flask_layers.limiter,
    "aiocache": asyncio_layers.aiocache,
    "fastapi-cache2": asyncio_layers.fastapi_cache,
    "celery": celery_layer.results,
    "celery-broker": queues.celery,
    "rq": queues.rq,
    "dramatiq": queues.dramatiq,
    "channels": queues.channels,
    "gitea": gitea.whole,
    "undeclared-keys": lambda: habits.undeclared_keys,
    "rename": lambda: habits.rename,
    "watch": lambda: habits.watch,
    "large-pipeline": lambda: habits.large_pipeline,
    "redis-cli": lambda: tools.cli,
    "redis-benchmark": lambda: tools.benchmark,
    "redis-exporter": lambda: tools.exporter,
}


@cache
def set_up(layer: str) -> Check:
    return LAYERS[layer]()


# Celery's worker redirects sys.stdout.
answers = sys.stdout
print(*LAYERS, file=answers, flush=True)
for line in sys.stdin:
    layer, name = line.split()
    try:
        set_up(layer)(name)
        print("ok", file=answers, flush=True)
    except Exception as error:
        traceback.print_exc()
        print("error", *repr(error).split(), file=answers, flush=True)
