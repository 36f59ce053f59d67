"""Django's own Redis backend, and django-redis."""

from concurrent.futures import ThreadPoolExecutor

from django.conf import settings
from django.core.cache import caches

import django_admin
from checks import MEMCACHED_PORT, Check, eventually, expect, url

settings.configure(
    CACHES={
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": url()},
        "memcached": {
            "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
            "LOCATION": f"127.0.0.1:{MEMCACHED_PORT}",
        },
        "django-redis": {
            "BACKEND": "django_redis.cache.RedisCache",
            "LOCATION": url(1),
            "OPTIONS": {"CLIENT_CLASS": "django_redis.client.DefaultClient"},
        },
    },
    **django_admin.SETTINGS,
)


def basics(alias: str, name: str) -> None:
    cache = caches[alias]
    cache.set(f"{name}:brief", 1, timeout=1)
    values = {f"{name}:{n}": {"n": n} for n in range(30)}
    cache.set_many(values)
    expect("get_many", cache.get_many(values), values)
    expect("add", [cache.add(f"{name}:once", n) for n in (1, 2)], [True, False])
    expect("incr", cache.incr(f"{name}:once", 4), 5)
    expect("touch", cache.touch(f"{name}:0", 600), True)
    cache.delete_many(list(values)[1:])
    expect("after delete_many", list(cache.get_many(values)), [f"{name}:0"])
    eventually("expiry", lambda: cache.get(f"{name}:brief"), None)
    cache.set_many(values)
    cache.clear()
    expect("after clear", cache.get_many(values), {})


def built_in() -> Check:
    return lambda name: basics("default", name)


def django_redis() -> Check:
    cache = caches["django-redis"]

    def add_under_lock(name: str) -> None:
        with cache.lock(f"{name}:lock", timeout=60, sleep=0.005):
            cache.set(f"{name}:guarded", cache.get(f"{name}:guarded", 0) + 1)

    def check(name: str) -> None:
        caches["default"].set(name, "in database 0")
        expect("a key of database 0, read in database 1", cache.get(name), None)
        cache.set(f"{name}:count", 0)
        with ThreadPoolExecutor(10) as threads:
            list(threads.map(lambda _: cache.incr(f"{name}:count"), range(1000)))
            list(threads.map(add_under_lock, [name] * 20))
        expect("concurrent increments", cache.get(f"{name}:count"), 1000)
        expect("increments under a lock", cache.get(f"{name}:guarded"), 20)
        cache.set_many({f"{name}:page:{n}": n for n in range(50)}, timeout=600)
        expect("ttl", 500 < cache.ttl(f"{name}:page:7") <= 600, True)
        expect("delete_pattern", cache.delete_pattern(f"{name}:page:*"), 50)
        expect("the keys left", sorted(cache.keys(f"{name}:*")), [f"{name}:count", f"{name}:guarded"])
        basics("django-redis", name)
        expect("database 0 after database 1 was cleared", caches["default"].get(name), "in database 0")

    return check
