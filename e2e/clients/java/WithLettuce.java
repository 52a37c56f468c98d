import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisURI;
import io.lettuce.core.ScanArgs;
import io.lettuce.core.ScanIterator;
import io.lettuce.core.ScriptOutputType;
import io.lettuce.core.cluster.ClusterClientOptions;
import io.lettuce.core.cluster.ClusterTopologyRefreshOptions;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.cluster.api.sync.RedisClusterCommands;
import io.lettuce.core.pubsub.RedisPubSubAdapter;
import io.lettuce.core.pubsub.StatefulRedisPubSubConnection;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.CompletableFuture;

final class WithLettuce {
    static Clients.Adder check(Clients.Target target, String own) throws Exception {
        RedisURI.Builder address = target.mode().equals("sentinel")
                ? RedisURI.Builder.sentinel(target.host(), target.port(), "sentinel", Clients.PASSWORD)
                : RedisURI.Builder.redis(target.host(), target.port());
        RedisURI uri = address.withPassword(Clients.PASSWORD.toCharArray()).withTimeout(Duration.ofSeconds(30)).build();
        if (target.mode().equals("cluster")) {
            RedisClusterClient client = RedisClusterClient.create(uri);
            var refresh = ClusterTopologyRefreshOptions.builder().enablePeriodicRefresh(Duration.ofSeconds(5)).build();
            client.setOptions(ClusterClientOptions.builder().topologyRefreshOptions(refresh).build());
            return check(client.connect().sync(), client.connectPubSub(), own);
        }
        RedisClient client = RedisClient.create(uri);
        var r = client.connect().sync();
        r.watch(own);
        r.multi();
        r.incr(own);
        Clients.expect(r.exec().get(0), 1L);
        return check(r, client.connectPubSub(), own);
    }

    private static Clients.Adder check(
            RedisClusterCommands<String, String> r, StatefulRedisPubSubConnection<String, String> listener, String own)
            throws Exception {
        Map<String, String> spread = new HashMap<>();
        for (int number = 0; number < 20; number++) {
            spread.put(own + ":spread:" + number, String.valueOf(number));
        }
        r.mset(spread);
        Clients.expect(r.mget(own + ":spread:3", own + ":spread:7").get(1).getValue(), "7");
        Clients.expect(ScanIterator.scan(r, ScanArgs.Builder.matches(own + ":spread:*").limit(500)).stream().count(), 20L);

        String key = "{" + own + "}:";
        r.hset(key + "hash", "a", "1");
        Clients.expect(r.hgetall(key + "hash"), Map.of("a", "1"));
        r.zadd(key + "zset", 1.5, "m");
        Clients.expect(r.zrangeWithScores(key + "zset", 0, -1).get(0).getScore(), 1.5);
        r.rpush(key + "list", "x");
        Clients.expect(r.blpop(1, key + "list").getValue(), "x");
        String digest = r.scriptLoad("return redis.call('incrby', KEYS[1], ARGV[1])");
        Clients.expect(r.evalsha(digest, ScriptOutputType.INTEGER, new String[] {key + "count"}, "2"), 2L);

        CompletableFuture<String> heard = new CompletableFuture<>();
        listener.addListener(new RedisPubSubAdapter<>() {
            @Override
            public void message(String channel, String message) {
                heard.complete(message);
            }
        });
        listener.sync().subscribe(own);
        r.publish(own, "news");
        Clients.expect(heard.get(), "news");
        listener.close();
        return r::sadd;
    }
}
