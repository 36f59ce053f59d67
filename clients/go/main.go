// Command clients runs go-redis. See ../README.md.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

func swap(client redis.UniversalClient, pipeline redis.Pipeliner, value string) ([]string, error) {
	ctx := context.Background()
	var seen []string
	for n := range 40 {
		key := fmt.Sprintf("%s:%s:%d", os.Args[1], os.Args[2], n)
		old, err := client.Get(ctx, key).Result()
		if errors.Is(err, redis.Nil) {
			old = "-"
		} else if err != nil {
			return nil, err
		}
		seen = append(seen, old)
		pipeline.Set(ctx, key, value, 10*time.Minute)
	}
	_, err := pipeline.Exec(ctx)
	return seen, err
}

func main() {
	cluster := os.Args[2] == "cluster"
	client := redis.NewUniversalClient(&redis.UniversalOptions{
		Addrs:         []string{"127.0.0.1:" + os.Args[3]},
		IsClusterMode: cluster,
	})
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		pipeline := client.TxPipeline()
		if cluster {
			pipeline = client.Pipeline()
		}
		if seen, err := swap(client, pipeline, lines.Text()); err != nil {
			fmt.Printf("error %q\n", err)
		} else {
			fmt.Println("ok", strings.Join(seen, " "))
		}
	}
}
