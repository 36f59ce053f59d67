"""Django on pymemcache, and a client of the meta protocol."""

from concurrent.futures import ThreadPoolExecutor

from meta_memcache import CacheClient, LeasePolicy, ServerAddress, StalePolicy, connection_pool_factory_builder

import django_layers
from checks import MEMCACHED_PORT, Check, expect


def django() -> Check:
    return lambda name: django_layers.basics("memcached", name)


def meta() -> Check:
    cache = CacheClient.cache_client_from_servers(
        servers=[ServerAddress(host="127.0.0.1", port=MEMCACHED_PORT)],
        connection_pool_factory_fn=connection_pool_factory_builder(),
    )

    def compute_once(key: str, number: int) -> object:
        value = cache.get_or_lease(key, LeasePolicy(miss_retry_wait=0.1, miss_retries=100))
        if value is None:
            cache.set(key, number, ttl=600)
        return number if value is None else value

    def check(name: str) -> None:
        values = {f"{name} é {n}": {"n": n} for n in range(30)}
        expect("set", [cache.set(key, value, ttl=600) for key, value in values.items()], [True] * 30)
        expect("multi_get", list(cache.multi_get(values).values()), list(values.values()))
        expect("delta", [cache.delta_initialize_and_get(f"{name}:n", 2, 5, 600) for _ in range(2)], [5, 7])
        with ThreadPoolExecutor(3) as pool:
            results = set(pool.map(lambda number: compute_once(name, number), range(1, 4)))
        expect("the values that a stampede computed", len(results), 1)
        _, cas = cache.get_cas(name)
        expect("cas", [cache.set(name, n, ttl=600, cas_token=cas) for n in (8, 9)], [True, False])
        cache.delete(name, stale_policy=StalePolicy(mark_stale_on_deletion_ttl=60))
        expect("one reader of a stale value recomputes", [cache.get(name), cache.get(name)], [None, 8])

    return check
