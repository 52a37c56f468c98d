import java.util.List;
import java.util.Objects;
import java.util.concurrent.Callable;
import java.util.function.BiConsumer;

/** Jedis, Lettuce and Redisson, in each mode. docs/testing.md says what a client program does. */
public final class Clients {
    static final String PASSWORD = System.getenv("PASSWORD");

    /** A library that has connected and passed its checks. It adds a member to a set. */
    interface Adder extends BiConsumer<String, String> {}

    record Target(String mode, String host, int port) {}

    static void expect(Object got, Object wanted) {
        if (!Objects.deepEquals(got, wanted)) {
            throw new AssertionError("got " + got + " in place of " + wanted);
        }
    }

    public static void main(String[] args) throws Exception {
        for (String mode : List.of("plain", "proxy", "sentinel", "cluster")) {
            String[] address = System.getenv(mode.toUpperCase()).split(":");
            Target target = new Target(mode, address[0], Integer.parseInt(address[1]));
            start("jedis", mode, () -> WithJedis.check(target, "jedis:" + mode));
            start("lettuce", mode, () -> WithLettuce.check(target, "lettuce:" + mode));
            start("redisson", mode, () -> WithRedisson.check(target, "redisson:" + mode));
        }
        System.in.readAllBytes();
        Runtime.getRuntime().halt(0);
    }

    private static void start(String library, String mode, Callable<Adder> check) {
        new Thread(() -> {
            try {
                work(library, mode, check.call());
            } catch (Exception | AssertionError failure) {
                System.err.println(library + " fails in mode " + mode);
                failure.printStackTrace();
                Runtime.getRuntime().halt(1);
            }
        }).start();
    }

    private static void work(String library, String mode, Adder adder) throws InterruptedException {
        for (int number = 0; ; number++) {
            String outcome = "ok " + number;
            try {
                for (String tag : List.of("{a}", "{b}", "{c}")) {
                    adder.accept(tag + library + ":" + mode, String.valueOf(number));
                }
            } catch (RuntimeException error) {
                outcome = "error " + error.toString().replace('\n', ' ');
            }
            System.out.println(library + " " + mode + " " + outcome);
            Thread.sleep(100);
        }
    }
}
