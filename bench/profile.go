package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
)

// profile saves a CPU profile of ringproxy, and of each variant, under the scenario's load.
func profile(s settings, sc scenario) error {
	rig, err := newRig(s, sc)
	defer rig.close()
	if err != nil {
		return err
	}
	for _, t := range rig.targets {
		if err == nil && (t.name == subject || slices.Contains(s.variants, t.name)) {
			err = profileTarget(s, sc, t)
		}
	}
	return err
}

func profileTarget(s settings, sc scenario, t *target) error {
	requests, err := sc.calibrate(t, s.duration)
	if err != nil {
		return err
	}
	saved := make(chan error, 1)
	go func() {
		saved <- download(fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", t.admin, max(1, int(s.duration.Seconds()))), filepath.Join(s.profiles, sc.name+"-"+t.name+".prof"))
	}()
	_, err = sc.measure(t, requests)
	return errors.Join(err, <-saved)
}

func download(url, path string) error {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	data, err := io.ReadAll(res.Body)
	return errors.Join(err, os.WriteFile(path, data, 0o600))
}
