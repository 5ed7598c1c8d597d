package backend

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A slowProbe is answered after a second.
type slowProbe struct{}

func (slowProbe) Check(context.Context, time.Duration) error { time.Sleep(time.Second); return nil }
func (slowProbe) Close()                                     {}

func TestAnOutageThatEndsWithinOneProbeIsLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		layout, err := topology.NewLayout(config.Pool{Ring: config.Ring{Distribution: "ring", VNodes: 1}, Shards: []config.Shard{{Name: "a", Addr: "a:1", Weight: 1}}}, nil)
		if err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		time.AfterFunc(time.Second/2, func() { layout.Shards[0].Fail(errors.New("silent")) })
		var out strings.Builder
		Monitor(ctx, layout.Shards[0], slowProbe{}, func() time.Duration { return time.Minute }, slog.New(slog.NewTextHandler(&out, nil)), func() {})
		if down, up := strings.Index(out.String(), "error=silent"), strings.Index(out.String(), "shard is up"); down < 0 || up < down {
			t.Errorf("the log has:\n%s", &out)
		}
	})
}
