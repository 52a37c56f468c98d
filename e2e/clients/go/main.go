// go-redis, in each mode. docs/testing.md says what a client program does.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"reflect"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

var ctx = context.Background()

func connect(mode string) redis.UniversalClient {
	address, password := os.Getenv(strings.ToUpper(mode)), os.Getenv("PASSWORD")
	switch mode {
	case "sentinel":
		return redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: "sentinel", SentinelAddrs: []string{address}, Password: password, SentinelPassword: password,
		})
	case "cluster":
		return redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{address}, Password: password})
	}
	return redis.NewClient(&redis.Options{Addr: address, Password: password})
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func expect[T any](got, wanted T) {
	if !reflect.DeepEqual(got, wanted) {
		log.Panicf("got %v in place of %v", got, wanted)
	}
}

func check(r redis.UniversalClient, own string) {
	expect(len(must(r.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for number := range 20 {
			pipe.Set(ctx, fmt.Sprint(own, ":spread:", number), number, 10*time.Minute)
		}
		return nil
	}))), 20)
	expect(must(r.Get(ctx, own+":spread:7").Int()), 7)

	key := "{" + own + "}:"
	must(r.Set(ctx, key+"bytes", "\x00\xff\r\n", 0).Result())
	expect(must(r.Get(ctx, key+"bytes").Result()), "\x00\xff\r\n")
	expect(r.Get(ctx, key+"none").Err(), error(redis.Nil))
	must(r.HSet(ctx, key+"hash", "a", 1).Result())
	expect(must(r.HGetAll(ctx, key+"hash").Result()), map[string]string{"a": "1"})
	must(r.ZAdd(ctx, key+"zset", redis.Z{Score: 1.5, Member: "m"}).Result())
	expect(must(r.ZRangeWithScores(ctx, key+"zset", 0, -1).Result()), []redis.Z{{Score: 1.5, Member: "m"}})
	must(r.RPush(ctx, key+"list", "x").Result())
	expect(must(r.BLPop(ctx, time.Second, key+"list").Result()), []string{key + "list", "x"})
	raise := redis.NewScript("return redis.call('incrby', KEYS[1], ARGV[1]) + 0")
	expect(must(raise.Run(ctx, r, []string{key + "count"}, 2).Int()), 2)
	expect(r.Watch(ctx, func(tx *redis.Tx) error {
		must(r.Incr(ctx, key+"count").Result())
		_, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Incr(ctx, key+"count").Err() })
		return err
	}, key+"count"), error(redis.TxFailedErr))
	must(r.XAdd(ctx, &redis.XAddArgs{Stream: key + "stream", Values: []string{"f", "v"}}).Result())
	expect(must(r.XInfoStream(ctx, key+"stream").Result()).LastEntry.Values, map[string]any{"f": "v"})

	listener := r.Subscribe(ctx, own)
	defer listener.Close()
	must(listener.Receive(ctx))
	must(r.Publish(ctx, own, "news").Result())
	expect(must(listener.ReceiveMessage(ctx)).Payload, "news")
}

func work(mode string) {
	r := connect(mode)
	check(r, "go-redis:"+mode)
	for number := 0; ; number++ {
		outcome := fmt.Sprint("ok ", number)
		for _, tag := range "abc" {
			if err := r.SAdd(ctx, fmt.Sprintf("{%c}go-redis:%s", tag, mode), number).Err(); err != nil {
				outcome = fmt.Sprintf("error %q", err)
			}
		}
		fmt.Println("go-redis", mode, outcome)
		time.Sleep(100 * time.Millisecond)
	}
}

func main() {
	logging.Disable()
	for _, mode := range []string{"plain", "proxy", "sentinel", "cluster"} {
		go work(mode)
	}
	must(io.ReadAll(os.Stdin))
}
