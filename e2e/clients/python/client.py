"""redis-py, in each mode. docs/testing.md says what a client program does."""

import itertools
import os
import sys
import threading
import time
import traceback

import redis


def connect(mode):
    host, port = os.environ[mode.upper()].split(":")
    options = {"password": os.environ["PASSWORD"], "socket_timeout": 10, "socket_connect_timeout": 2}
    if mode == "sentinel":
        return redis.Sentinel([(host, int(port))], sentinel_kwargs=options, **options).master_for("sentinel")
    kind = redis.RedisCluster if mode == "cluster" else redis.Redis
    return kind(host=host, port=int(port), **options)


def check(r, own):
    spread = {f"{own}:spread:{number}": str(number).encode() for number in range(20)}
    pipe = r.pipeline(transaction=False)
    for key, value in spread.items():
        pipe.set(key, value, ex=600)
    assert all(pipe.execute())
    assert {key.decode() for key in r.scan_iter(f"{own}:spread:*", count=500)} == spread.keys()
    assert r.delete(*spread) == len(spread)

    key = "{" + own + "}:"
    assert r.set(key + "bytes", b"\x00\xff\r\n") and r.get(key + "bytes") == b"\x00\xff\r\n"
    assert r.hset(key + "hash", mapping={"a": 1}) == 1 and r.hgetall(key + "hash") == {b"a": b"1"}
    assert r.zadd(key + "zset", {"m": 1.5}) == 1 and r.zscore(key + "zset", "m") == 1.5
    assert r.rpush(key + "list", "x") == 1 and list(r.blpop(key + "list", 1))[1] == b"x"
    assert r.register_script("return redis.call('incrby', KEYS[1], ARGV[1])")([key + "count"], [2]) == 2
    with r.pipeline(transaction=True) as pipe:
        pipe.watch(key + "count")
        count = int(pipe.get(key + "count"))
        pipe.multi()
        pipe.set(key + "count", count * 2).incr(key + "count")
        assert pipe.execute()[1] == 5
    with r.lock(key + "lock", timeout=60):
        assert not r.lock(key + "lock").acquire(blocking=False)
    r.xgroup_create(key + "stream", "group", mkstream=True)
    entry = r.xadd(key + "stream", {"f": "v"})
    assert r.xreadgroup("group", "me", {key + "stream": ">"}, block=1000)
    assert r.xack(key + "stream", "group", entry) == 1
    with r.pubsub() as listener:
        listener.subscribe(own)
        assert listener.get_message(timeout=60)["type"] == "subscribe"
        r.publish(own, "news")
        assert listener.get_message(timeout=60)["data"] == b"news"


def say(line):
    os.write(1, line.replace("\n", " ").encode() + b"\n")


def work(mode):
    try:
        r = connect(mode)
        check(r, f"redis-py:{mode}")
        for number in itertools.count():
            try:
                for tag in "abc":
                    r.sadd(f"{{{tag}}}redis-py:{mode}", number)
                say(f"redis-py {mode} ok {number}")
            except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
                say(f"redis-py {mode} error {error!r}")
            time.sleep(0.1)
    finally:
        traceback.print_exc()
        os._exit(1)


for mode in ["plain", "proxy", "sentinel", "cluster"]:
    threading.Thread(target=work, args=[mode], daemon=True).start()
sys.stdin.read()
os._exit(0)
