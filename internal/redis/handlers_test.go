package redis

import (
	"testing"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
)

func TestEveryCommandHasAHandlerAndEveryHandlerACommand(t *testing.T) {
	used := map[command.Handler]bool{}
	for _, allow := range []command.AllowList{nil, {"debug"}} {
		for _, cmd := range command.NewTable(keyspec.Newer, allow).All {
			if used[cmd.Handler] = true; handlers[cmd.Handler] == nil {
				t.Errorf("%s needs the handler %q", cmd.Name, cmd.Handler)
			}
		}
	}
	for name := range handlers {
		if !used[name] {
			t.Errorf("no command has the handler %q", name)
		}
	}
}
