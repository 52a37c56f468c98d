import java.time.Duration;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import org.redisson.Redisson;
import org.redisson.api.RLock;
import org.redisson.api.RateType;
import org.redisson.api.RedissonClient;
import org.redisson.client.codec.StringCodec;
import org.redisson.config.Config;

final class WithRedisson {
    private static final int WATCHDOG_MILLIS = 6000;

    private static RedissonClient connect(Clients.Target target) {
        String address = "redis://" + target.host() + ":" + target.port();
        Config config = new Config().setCodec(StringCodec.INSTANCE).setPassword(Clients.PASSWORD);
        config.setLockWatchdogTimeout(WATCHDOG_MILLIS).setNettyThreads(4).setThreads(2);
        switch (target.mode()) {
            case "sentinel" -> config.useSentinelServers().setMasterName("sentinel").addSentinelAddress(address)
                    .setSentinelPassword(Clients.PASSWORD).setTimeout(10_000);
            case "cluster" -> config.useClusterServers().addNodeAddress(address).setTimeout(10_000);
            default -> config.useSingleServer().setAddress(address).setTimeout(10_000);
        }
        return Redisson.create(config);
    }

    /** As docs/recipes.md has it. */
    private static void locked(RedissonClient redisson, String name, Callable<?> work) throws Exception {
        RLock lock = redisson.getLock(name);
        lock.lock();
        try {
            work.call();
        } finally {
            lock.unlock();
        }
    }

    static Clients.Adder check(Clients.Target target, String own) throws Exception {
        RedissonClient r = connect(target);
        var map = r.<String, String>getMap(own + ":map");
        Clients.expect(map.putIfAbsent("a", "1"), null);
        Clients.expect(map.readAllMap(), Map.of("a", "1"));
        r.getScoredSortedSet(own + ":zset").add(1.5, "m");
        Clients.expect(r.getScoredSortedSet(own + ":zset").getScore("m"), 1.5);
        var taken = r.getBlockingQueue(own + ":queue").takeAsync();
        r.getBlockingQueue(own + ":queue").add("x");
        Clients.expect(taken.get(), "x");
        var limiter = r.getRateLimiter(own + ":limiter");
        limiter.trySetRate(RateType.OVERALL, 1, Duration.ofMinutes(10));
        Clients.expect(limiter.tryAcquire() && !limiter.tryAcquire(), true);
        var filter = r.getBloomFilter(own + ":filter");
        filter.tryInit(1000, 0.001);
        Clients.expect(filter.add("x") && filter.contains("x") && !filter.contains("y"), true);

        CompletableFuture<String> heard = new CompletableFuture<>();
        r.getTopic(own).addListener(String.class, (channel, message) -> heard.complete(message));
        r.getTopic(own).publish("news");
        Clients.expect(heard.get(), "news");

        RLock lock = r.getLock(own + ":lock");
        CompletableFuture<?>[] next = {null};
        locked(r, lock.getName(), () -> {
            next[0] = lock.lockAsync(-1L).toCompletableFuture();
            Thread.sleep(WATCHDOG_MILLIS + 500);
            Clients.expect(lock.isHeldByCurrentThread() && !next[0].isDone(), true);
            return null;
        });
        next[0].get();
        lock.unlockAsync(-1L).get();
        return (key, member) -> r.getSet(key).add(member);
    }
}
