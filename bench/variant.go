package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A variant is ringproxy set up in one way.
type variant struct {
	workers         int
	driver          string
	setting         string // of the pool
	tls, lowLatency bool
	// cluster puts it in front of a Redis Cluster of its own, with as many masters as there are shards.
	cluster bool
	// isEarlier takes the binary that -earlier names.
	isEarlier bool
}

var (
	standard = variant{workers: 1}
	variants = map[string]variant{
		"default-workers":      {},
		"cluster":              {workers: 1, cluster: true},
		"epoll":                {workers: 1, driver: "epoll"},
		"portable":             {workers: 1, driver: "portable"},
		"no-hot-keys":          {workers: 1, setting: "hot_keys: off"},
		"low-latency":          {workers: 1, lowLatency: true},
		"no-coalescing":        {workers: 1, setting: "coalesce_reads: false"},
		"shared-subscriptions": {workers: 1, setting: "subscriptions: shared"},
		"earlier":              {workers: 1, isEarlier: true},
		"tls":                  {workers: 1, tls: true},
	}
)

func variantNames() string { return strings.Join(slices.Sorted(maps.Keys(variants)), ", ") }

func (s *settings) setVariants(text string) error {
	s.variants = strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
	for _, name := range s.variants {
		if _, ok := variants[name]; !ok {
			return fmt.Errorf("%s is none of %s", name, variantNames())
		}
	}
	return nil
}
