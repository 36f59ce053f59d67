// Grafana's memcached client, and memcached_exporter. See ../README.md.
package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-kit/log"
	"github.com/grafana/dskit/cache"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/memcached_exporter/pkg/exporter"
)

var address = "127.0.0.1:" + os.Getenv("MEMCACHED_PORT")

// connect has the settings that Mimir has unless it is told otherwise.
func connect() (*cache.MemcachedClient, error) {
	var config cache.MemcachedClientConfig
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	config.RegisterFlagsWithPrefix("", flags)
	if err := flags.Parse([]string{"-addresses=" + address}); err != nil {
		return nil, err
	}
	return cache.NewMemcachedClientWithConfig(log.NewNopLogger(), "chunks", config, prometheus.NewRegistry())
}

func checkDskit(client *cache.MemcachedClient, name string) error {
	values := map[string][]byte{}
	for number := range 250 {
		values[fmt.Sprint(name, ":", number)] = bytes.Repeat([]byte{byte(number)}, 1+number*8)
	}
	// Mimir stores in the background, and stores again whatever it then misses.
	missing := maps.Clone(values)
	for deadline := time.Now().Add(time.Minute); len(missing) > 0; {
		if time.Now().After(deadline) {
			return fmt.Errorf("%d values were never read back", len(missing))
		}
		client.SetMultiAsync(missing, time.Hour)
		time.Sleep(100 * time.Millisecond)
		for key, value := range client.GetMulti(context.Background(), slices.Collect(maps.Keys(missing))) {
			if !bytes.Equal(value, values[key]) {
				return fmt.Errorf("%s has another value", key)
			}
			delete(missing, key)
		}
	}
	return nil
}

func checkExporter() error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(exporter.New(address, time.Minute, slog.Default(), nil, true))
	families, err := registry.Gather()
	if err != nil {
		return err
	}
	gauges := map[string]float64{}
	for _, family := range families {
		gauges[family.GetName()] = family.GetMetric()[0].GetGauge().GetValue()
	}
	for _, name := range []string{"up", "limit_bytes", "current_connections", "max_connections"} {
		if gauges["memcached_"+name] < 1 {
			return fmt.Errorf("memcached_%s is missing from %v", name, gauges)
		}
	}
	if _, isThere := gauges["memcached_commands_total"]; !isThere {
		return errors.New("the commands are not counted")
	}
	return nil
}

func main() {
	client, err := connect()
	if err != nil {
		panic(err)
	}
	fmt.Println("dskit memcached-exporter")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if layer, name, _ := strings.Cut(lines.Text(), " "); layer == "dskit" {
			err = checkDskit(client, name)
		} else {
			err = checkExporter()
		}
		if err != nil {
			fmt.Println("error", strings.Join(strings.Fields(err.Error()), " "))
		} else {
			fmt.Println("ok")
		}
	}
}
