package released

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/proxy"
)

// requests has one for each route. A ServeMux cannot list its own, so add a new route here.
var requests = []string{
	"/", "/api/status", "/api/locate?key=hello", "/metrics", "/healthz", "/readyz",
	"/debug/pprof/", "/debug/pprof/heap", "/debug/pprof/profile?seconds=1", "/debug/pprof/trace?seconds=0.01",
}

// startProxy returns the admin port of a proxy that has a migration, in which every key
// moves, and has answered with an error. Some metrics and fields exist only then.
func startProxy(t *testing.T) (url string) {
	cfg, err := config.Parse("released.yaml", fmt.Appendf(nil, `
admin: {listen: '127.0.0.1:0', profiling: true}
pools:
  p: {listen: '127.0.0.1:0', shards: [%q], migrate_from: {shards: [%q]}}
`, testenv.FreeAddr(t), testenv.FreeAddr(t)))
	testenv.Check(t, err)
	p, err := proxy.New(cfg, proxy.WithLogger(slog.New(slog.DiscardHandler)))
	testenv.Check(t, err)
	go func() { _ = p.Serve() }()
	t.Cleanup(func() { testenv.Check(t, p.Shutdown(context.Background())) })
	testenv.Dial(t, p.Addr("p").String()).Want("GET", "-ERR ...")
	return "http://" + p.AdminAddr().String()
}

func get(t *testing.T, url string) (status int, mediaType string, body []byte) {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	testenv.Check(t, err)
	res, err := http.DefaultClient.Do(req)
	testenv.Check(t, err)
	defer res.Body.Close()
	body, err = io.ReadAll(res.Body)
	testenv.Check(t, err)
	mediaType, _, _ = strings.Cut(res.Header.Get("Content-Type"), ";")
	return res.StatusCode, mediaType, body
}

func TestReleasedAdminRoutesRemain(t *testing.T) {
	url := startProxy(t)
	var lines []string
	for _, request := range requests {
		status, mediaType, body := get(t, url+request)
		path, _, _ := strings.Cut(request, "?")
		if status == http.StatusOK || status == http.StatusServiceUnavailable { // the shards are down
			lines = append(lines, "GET "+path+" "+mediaType)
		}
		if path == "/api/locate" && status == http.StatusOK {
			var fields map[string]any
			testenv.Check(t, json.Unmarshal(body, &fields))
			for name, value := range fields {
				lines = append(lines, fmt.Sprintf("GET %s field %s %T", path, name, value))
			}
		}
	}
	stillOffers(t, "routes.txt", lines)
}

var (
	familyLine = regexp.MustCompile(`^# TYPE (ringproxy_\S+) (\w+)`)
	seriesLine = regexp.MustCompile(`^ringproxy_\w+(\{.*\})? `)
	labelPair  = regexp.MustCompile(`(\w+)="([^"]*)"`)
	// The values of these labels are the proxy's own words, which queries and alerts match.
	enumerated = []string{"phase", "reason", "result"}
)

// A family's labels are one promise, since a further label splits every series in it.
func TestReleasedMetricsRemain(t *testing.T) {
	_, _, body := get(t, startProxy(t)+"/metrics")
	var lines []string
	var name, kind string
	for line := range strings.Lines(string(body)) {
		if m := familyLine.FindStringSubmatch(line); m != nil {
			name, kind = m[1], m[2]
		} else if m := seriesLine.FindStringSubmatch(line); m != nil {
			var labels []string
			for _, pair := range labelPair.FindAllStringSubmatch(m[1], -1) {
				if pair[1] != "le" {
					labels = append(labels, pair[1])
				}
				if slices.Contains(enumerated, pair[1]) {
					lines = append(lines, name+" has "+pair[0])
				}
			}
			lines = append(lines, fmt.Sprintf("%s %s {%s}", name, kind, strings.Join(labels, ", ")))
		}
	}
	stillOffers(t, "metrics.txt", lines)
}
