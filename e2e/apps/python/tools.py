"""redis-cli, redis-benchmark and redis_exporter."""

import re
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO
from urllib.request import ProxyHandler, build_opener

from redis import Redis

from checks import OTHER_PORT, PORT, eventually, expect, url

redis = Redis.from_url(url())
other = Redis.from_url(url(port=OTHER_PORT))
CLI = ["redis-cli", "-p", str(PORT)]
KEYS = 200


@contextmanager
def running(*command: str) -> Iterator[IO[str]]:
    with subprocess.Popen(["stdbuf", "-oL", *command], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        try:
            yield process.stdout
        finally:
            process.kill()


def output(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout


def fill(name: str) -> list[str]:
    redis.flushdb()
    keys = [f"{name}:{n}" for n in range(KEYS)]
    redis.mset(dict.fromkeys(keys, "x"))
    return keys


def keys_of_other_databases() -> int:
    return sum(counts["keys"] for database, counts in redis.info("keyspace").items() if database != "db0")


def cli(name: str) -> None:
    keys = fill(name)
    expect("--scan", sorted(set(output(*CLI, "--scan", "--pattern", f"{name}:*").split())), sorted(keys))
    with running(*CLI, "--stat", "-i", "0.05") as lines:
        rows = (line.split() for line in lines if line[0].isdigit())
        eventually("the keys of --stat", lambda: int(next(rows)[0]) - keys_of_other_databases(), KEYS)
        expect("the memory of --stat is not zero", next(rows)[1] != "0B", True)
    redis.set(f"{name}:text", "x" * 5000)
    redis.rpush(f"{name}:list", *range(70))
    redis.hset(f"{name}:hash", mapping={str(n): n for n in range(60)})
    redis.sadd(f"{name}:set", *range(50))
    redis.zadd(f"{name}:zset", {str(n): n for n in range(40)})
    biggest = dict(re.findall(r"Biggest +(\w+) found \S+ has (\d+)", output(*CLI, "--bigkeys")))
    expect("--bigkeys", biggest, {"string": "5000", "list": "70", "hash": "60", "set": "50", "zset": "40"})
    with running(*CLI, "MONITOR") as lines:
        expect("MONITOR's answer", next(lines), "OK\n")
        for client in (redis, other):
            for key in keys[:10]:
                client.set(key, "seen")
        sets = (line.split("] ")[1] for line in lines if '"seen"' in line)
        seen = sorted(next(sets) for _ in range(20))
        expect("MONITOR", seen, sorted(f'"SET" "{key}" "seen"\n' for key in keys[:10] * 2))


def benchmark(_name: str) -> None:
    redis.flushdb()
    tests = "ping,set,get,incr,lpush,rpush,lpop,rpop,sadd,hset,spop,zadd,zpopmin,lrange,mset"
    report = output("redis-benchmark", "-p", str(PORT), "-n", "200", "-c", "4", "--csv", "-t", tests)
    expect("complaints", [line for line in report.splitlines() if not line.startswith('"')], [])
    expect("the last test", report.splitlines()[-1].split(",")[0], '"MSET (10 keys)"')
    expect("the counter", redis.get("counter:__rand_int__"), b"200")
    expect("the list", redis.llen("mylist"), 200)


def exporter(name: str) -> None:
    keys = fill(name)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def scrape() -> dict[str, float]:
        try:
            page = build_opener(ProxyHandler({})).open(f"http://{address}/metrics").read().decode()
        except OSError:
            return {}
        return {name: float(value) for name, value in re.findall(r"^(redis_\S+) (\S+)$", page, re.MULTILINE)}

    with running("prometheus-redis-exporter", "-redis.addr", url(), "-web.listen-address", address):
        eventually("redis_up", lambda: scrape().get("redis_up"), 1)
        eventually("the keys", lambda: scrape().get('redis_db_keys{db="db0"}'), KEYS)
        before = scrape()
        expect("the scrape's error", before.get('redis_exporter_last_scrape_error{err=""}'), 0)
        for gauge in ("memory_used_bytes", "memory_used_rss_bytes", "connected_clients", "commands_processed_total"):
            expect(f"{gauge} is positive", before.get(f"redis_{gauge}", 0) > 0, True)

        def hits_counted() -> bool:
            first = scrape()["redis_keyspace_hits_total"]
            other.mget(keys)
            return scrape()["redis_keyspace_hits_total"] - first >= KEYS

        eventually("hits in every shard are counted", hits_counted, True)
