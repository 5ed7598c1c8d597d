package logs

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodIsCutAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := Limit(slog.New(slog.NewTextHandler(&out, nil)))
		for range 1000 {
			log.Warn("flood")
		}
		log.Warn("other")
		log.With("shard", "a").Warn("flood")
		time.Sleep(window)
		log.Warn("flood")
		text := out.String()
		if strings.Count(text, "\n") != burst+3 || !strings.HasSuffix(text, "msg=flood suppressed=990\n") {
			t.Errorf("got:\n%s", text)
		}
	})
}
