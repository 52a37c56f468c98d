"""Runs the Python of docs/recipes.md. The arguments are that page and the addresses of three empty servers."""

import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import redis

servers = [redis.Redis.from_url(f"redis://{address}", decode_responses=True) for address in sys.argv[2:]]
r = servers[0]
names = {"r": r}
exec("\n".join(re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.DOTALL)), names)  # noqa: S102
page = SimpleNamespace(**names)


def at_once(count, work):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(work, range(count)))


def eventually(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def lock():
    [token] = filter(None, at_once(20, lambda _: page.acquire(r, "job", 60_000)))
    assert not page.release(r, "job", "another's") and page.release(r, "job", token)
    late = page.acquire(r, "job", 1)
    eventually(lambda: page.acquire(r, "job", 60_000))
    assert not page.release(r, "job", late) and not page.acquire(r, "job", 60_000)


def redlock():
    servers[1].shutdown(nosave=True)
    servers[1] = redis.Redis.from_url(f"redis://{sys.argv[3]}", retry=None)
    token, millis = page.redlock(servers, "red", 60_000)
    assert 0 < millis < 60_000 and page.redlock(servers, "red", 60_000) is None
    page.red_unlock(servers, "red", token)
    page.acquire(servers[2], "red", 60_000)
    assert page.redlock(servers, "red", 60_000) is None and not r.exists("lock:red")


def rate_limiter():
    assert sum(at_once(50, lambda _: page.allow("ann", 10, 600_000))) == 10
    assert page.allow("bob", 1, 20)
    eventually(lambda: page.allow("bob", 1, 20))


def leaderboard():
    for first in range(0, 1_000_000, 10_000):
        r.zadd("scores", {f"p{number}": number for number in range(first, first + 10_000)})
    page.add_points("p5", 2_000_000)
    assert page.top(2) == [("p5", 2_000_005), ("p999999", 999_999)]
    assert page.around("p500000", 1) == (500_001, ["p500001", "p500000", "p499999"])
    assert page.around("p5", 1) == (1, ["p5", "p999999"])


def queue():
    page.make_queue()
    page.enqueue("first")
    page.enqueue("second")
    done = []
    try:
        page.work("dies", lambda job: 1 / 0)
    except ZeroDivisionError:
        page.work("lives", done.append)
        page.work("lives", done.append, abandoned_after=0)
    assert done == ["second", "first"] and r.xlen("jobs") == 0


def sessions():
    token = page.log_in("ann")
    r.expire(f"session:{token}", 100)
    assert page.session(token) == {"user": "ann"} and r.ttl(f"session:{token}") > 100
    page.log_out(token)
    assert page.session(token) == {}


def forum():
    old, new = page.post("old", now=1000), page.post("new", now=2000)
    assert [post["title"] for post in page.front_page()] == ["new", "old"]
    assert sum(at_once(30, lambda voter: page.vote(old, voter % 3))) == 3 and page.vote(new, 0)
    assert page.front_page() == [{"title": "new", "votes": "1"}, {"title": "old", "votes": "3"}]
    page.vote(old, 3)
    assert page.front_page()[0]["title"] == "old"


class Database(dict):
    reads = 0

    def get(self, key):
        self.reads += 1
        time.sleep(0.02)
        return super().get(key)


def cache_aside():
    db = Database()
    page.make_filter()
    page.write(db, "hot", "1").join()
    assert at_once(16, lambda _: page.read(db, "hot")) == ["1"] * 16 and db.reads == 1
    assert not any(page.read(db, f"absent{number}") for number in range(1000)) and db.reads < 10
    second_delete = page.write(db, "hot", "2")
    assert not r.exists("item:hot")
    second_delete.join()
    # A slow reader stores what it read before the update.
    names["SECOND_DELETE_AFTER"] = 600
    second_delete = page.write(db, "hot", "3")
    second_delete.cancel()
    r.set("item:hot", "2")
    second_delete.function(*second_delete.args)
    assert page.read(db, "hot") == "3"


def warm_up():
    db = Database({f"w{number}": str(number) for number in range(20_000)})
    page.warm_up(db.items())
    assert [page.read(db, key) for key in ["w0", "w19999"]] == ["0", "19999"] and db.reads == 0
    assert len({r.expiretime(f"item:w{number}") for number in range(200)}) > 100


for check in [lock, redlock, rate_limiter, leaderboard, queue, sessions, forum, cache_aside, warm_up]:
    check()
    print(check.__name__)
