// ioredis, in each mode. docs/testing.md says what a client program does.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import process from "node:process";
import { setTimeout } from "node:timers/promises";

import { Cluster, Redis } from "ioredis";

const say = (line) => process.stdout.write(`ioredis ${line.replaceAll("\n", " ")}\n`);

function connect(mode) {
  const [host, port] = process.env[mode.toUpperCase()].split(":");
  const [address, password] = [{ host, port: Number(port) }, process.env.PASSWORD];
  const client = {
    sentinel: () => new Redis({ sentinels: [address], name: "sentinel", password, sentinelPassword: password }),
    cluster: () => new Cluster([address], { redisOptions: { password } }),
  }[mode]?.() ?? new Redis({ ...address, password });
  return client.on("error", (error) => say(`${mode} error ${error}`));
}

async function check(mode, r, own) {
  const spread = Array.from({ length: 20 }, (_, number) => `${own}:spread:${number}`).sort();
  await Promise.all(spread.map((key) => r.set(key, key, "EX", 600)));
  const scans = (r.nodes?.("master") ?? [r]).map((it) => it.scanStream({ match: `${own}:spread:*`, count: 500 }).toArray());
  assert.deepEqual((await Promise.all(scans)).flat(2).sort(), spread);

  const [key, bytes] = [`{${own}}:`, Buffer.from([0, 255, 13, 10])];
  const piped = await r.pipeline().set(key + "bytes", bytes).getBuffer(key + "bytes").exec();
  assert.deepEqual(piped, [[null, "OK"], [null, bytes]]);
  await r.hset(key + "hash", { a: 1 });
  assert.deepEqual({ ...(await r.hgetall(key + "hash")) }, { a: "1" });
  await r.zadd(key + "zset", 1.5, "m");
  assert.equal(Number(await r.zscore(key + "zset", "m")), 1.5);
  await r.rpush(key + "list", "x");
  assert.deepEqual(await r.blpop(key + "list", 1), [key + "list", "x"]);
  r.defineCommand("raise", { numberOfKeys: 1, lua: "return redis.call('incrby', KEYS[1], ARGV[1])" });
  assert.deepEqual([await r.raise(key + "count", 2), await r.raise(key + "count", 2)], [2, 4]);
  assert.deepEqual(await r.multi().incr(key + "count").get(key + "count").exec(), [[null, 5], [null, "5"]]);

  const listener = connect(mode);
  await listener.subscribe(own);
  const [message] = await Promise.all([once(listener, "message"), r.publish(own, "news")]);
  assert.deepEqual(message, [own, "news"]);
  await listener.quit();
}

async function work(mode) {
  const r = connect(mode);
  await check(mode, r, `ioredis:${mode}`);
  for (let number = 0; ; number++) {
    const round = Promise.all([..."abc"].map((tag) => r.sadd(`{${tag}}ioredis:${mode}`, number)));
    await round.then(() => say(`${mode} ok ${number}`), (error) => say(`${mode} error ${error}`));
    await setTimeout(100);
  }
}

process.stdin.resume().on("end", () => process.exit(0));
await Promise.all(["plain", "proxy", "sentinel", "cluster"].map(work));
