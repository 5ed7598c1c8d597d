// Package admin serves the admin port: the status page, metrics and health checks. Nothing
// on it changes the proxy, which it knows only through a Source. One goroutine of a Server
// records the history, and requests read it.
package admin

import (
	"context"
	"embed"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/topology"
	"github.com/ringproxy/ringproxy/internal/version"
)

//go:embed page
var page embed.FS

// A Source is the running proxy. Its functions are called from any goroutine.
type Source struct {
	Snapshot  func() export.Snapshot
	Profiling func() bool
	// Ready returns why the proxy should get no new clients, or nil.
	Ready func() error
	// These return nil if there is no such pool. The empty name stands for the only one.
	Layout  func(pool string) *topology.Layout
	HotKeys func(pool string) *hotkeys.Summary
	Advice  func(pool string) *advice.Report
}

// A Server is the admin port.
type Server struct {
	source  Source
	history history
	http    *http.Server
}

// NewServer returns one that does nothing until Serve is called.
func NewServer(source Source, log *slog.Logger) *Server {
	s := &Server{source: source}
	mux := s.routes()
	s.http = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Cache-Control", "no-store")
			mux.ServeHTTP(w, r)
		}),
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute,
	}
	return s
}

// Serve returns once Close has been called.
func (s *Server) Serve(listener net.Listener) {
	ctx, stop := context.WithCancel(context.Background())
	var recording sync.WaitGroup
	recording.Go(func() { s.history.record(ctx, s.source) })
	_ = s.http.Serve(listener) // it retries until it is closed
	stop()
	recording.Wait()
}

// Close drops the connections.
func (s *Server) Close() { _ = s.http.Close() }

func (s *Server) routes() *http.ServeMux {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		export.Collector{Version: version.String(), Snapshot: s.source.Snapshot},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/index.html") })
	mux.Handle("GET /page/{file}", http.FileServerFS(page))
	mux.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, s.status()) })
	mux.HandleFunc("GET /api/locate", s.locate)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", writeOK)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := s.source.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		writeOK(w, r)
	})
	// The command line is left out: it may hold passwords.
	for path, handler := range map[string]http.HandlerFunc{"": pprof.Index, "profile": pprof.Profile, "trace": pprof.Trace} {
		mux.HandleFunc("GET /debug/pprof/"+path, func(w http.ResponseWriter, r *http.Request) {
			if s.source.Profiling() {
				handler(w, r)
			} else {
				http.Error(w, "profiling is off; see admin.profiling", http.StatusNotFound)
			}
		})
	}
	return mux
}

func writeOK(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, "ok\n")
}

func writeJSON[T Status | location](w http.ResponseWriter, body T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // the client has gone
}
