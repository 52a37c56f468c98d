import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import redis.clients.jedis.DefaultJedisClientConfig;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.JedisPubSub;
import redis.clients.jedis.RedisClient;
import redis.clients.jedis.RedisClusterClient;
import redis.clients.jedis.RedisSentinelClient;
import redis.clients.jedis.UnifiedJedis;

final class WithJedis {
    private static UnifiedJedis connect(Clients.Target target) {
        var address = new HostAndPort(target.host(), target.port());
        var login = DefaultJedisClientConfig.builder().password(Clients.PASSWORD).timeoutMillis(10_000).build();
        return switch (target.mode()) {
            case "sentinel" -> RedisSentinelClient.builder().masterName("sentinel").sentinels(Set.of(address))
                    .sentinelClientConfig(login).clientConfig(login).build();
            case "cluster" -> RedisClusterClient.builder().nodes(Set.of(address)).clientConfig(login).build();
            default -> RedisClient.builder().hostAndPort(address).clientConfig(login).build();
        };
    }

    static Clients.Adder check(Clients.Target target, String own) {
        UnifiedJedis r = connect(target);
        try (var pipe = r.pipelined()) {
            for (int number = 0; number < 20; number++) {
                pipe.set(own + ":spread:" + number, String.valueOf(number));
            }
        }
        Clients.expect(r.get(own + ":spread:7"), "7");

        String key = "{" + own + "}:";
        byte[] bytes = {0, -1, 13, 10};
        r.set((key + "bytes").getBytes(), bytes);
        Clients.expect(r.get((key + "bytes").getBytes()), bytes);
        r.hset(key + "hash", "a", "1");
        Clients.expect(r.hgetAll(key + "hash"), Map.of("a", "1"));
        r.zadd(key + "zset", 1.5, "m");
        Clients.expect(r.zrangeWithScores(key + "zset", 0, -1).get(0).getScore(), 1.5);
        r.rpush(key + "list", "x");
        Clients.expect(r.blpop(1, key + "list"), List.of(key + "list", "x"));
        String digest = r.scriptLoad("return redis.call('incrby', KEYS[1], ARGV[1])", key + "count");
        Clients.expect(r.evalsha(digest, List.of(key + "count"), List.of("2")), 2L);
        // Its cluster client has no transactions.
        if (!target.mode().equals("cluster")) {
            try (var transaction = r.multi()) {
                transaction.incr(key + "count");
                Clients.expect(transaction.exec(), List.of(3L));
            }
        }

        List<String> messages = new ArrayList<>();
        r.subscribe(new JedisPubSub() {
            @Override
            public void onSubscribe(String channel, int count) {
                r.publish(own, "news");
            }

            @Override
            public void onMessage(String channel, String message) {
                messages.add(message);
                unsubscribe();
            }
        }, own);
        Clients.expect(messages, List.of("news"));
        return r::sadd;
    }
}
