package main

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// settleTime is long enough for a quiet proxy to give back the memory that it no longer needs.
const settleTime = 5 * time.Second

func idleTLS(s settings) ([]figure, error) {
	const clients = 2000
	f := figure{load: "2,000 idle TLS clients", measure: "Resident KiB each", most: 12}
	err := withRig(s, base, func(r *rig) error {
		t := r.target("tls")
		time.Sleep(settleTime)
		before, err := t.memoryMiB(resident)
		if err != nil {
			return err
		}
		var idle connections
		defer idle.close()
		if err := idle.open(t, clients, resp.Command("GET", keyName(0)), bulk(base.size)); err != nil {
			return err
		}
		time.Sleep(settleTime)
		after, err := t.memoryMiB(resident)
		f.value = (after - before) * 1024 / clients
		return err
	}, "tls")
	return []figure{f}, err
}
