package relay

import (
	"context"
	"log/slog"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// refusalMessages has one for each kind, so that the log's rate limit lets no kind hide another.
var refusalMessages = map[metrics.Reason]string{
	metrics.CrossShard:     "a request was refused with CROSSSHARD",
	metrics.Refused:        "a command was refused",
	metrics.UnknownCommand: "an unknown command was refused",
	metrics.ProtocolError:  "a client broke the protocol",
	metrics.Denied:         "a request was denied",
}

// noteError counts an error that no shard has counted. It logs a refusal, since libraries often
// swallow those.
func (call *Call) noteError(reason metrics.Reason, reply []byte) {
	c, w := call.client, call.client.worker
	code, text := w.protocol.Explain(reason, reply, c.Layout.Config.HotKeys == config.Show)
	if code != "" {
		w.Counters.ErrorCodes[code]++
	}
	if reason.IsRefusal() {
		w.Log.LogAttrs(context.Background(), slog.LevelWarn, refusalMessages[reason],
			slog.String("command", call.series.Name), slog.String("client", c.Addr), slog.String("error", text))
	}
}
