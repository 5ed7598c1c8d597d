package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/serverinfo"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) info() { r.w.server.Info(&r.sender, r.call, r.args[1:]) }

func (r *request) configGet() {
	r.w.server.ConfigGet(&r.sender, r.call, r.args[2:], r.readOnly || r.sender.Rights.SharesPool())
}

func (r *request) slowlogLen() { serverinfo.SlowlogLen(r.w.Worker, r.call) }

func (r *request) slowlogReset() { serverinfo.SlowlogReset(r.w.Worker, r.call) }

func (r *request) slowlogGet() {
	count, ok := int64(10), true
	if len(r.args) > 2 {
		count, ok = resp.ParseInt(r.args[2])
	}
	switch {
	case len(r.args) > 3:
		r.reject("ERR unknown subcommand or wrong number of arguments for " + resp.Quote(r.args[1], maxQuoted) + ". Try SLOWLOG HELP.")
	case !ok || count < -1:
		r.reject("ERR count should be greater than or equal to -1")
	default:
		serverinfo.SlowlogGet(r.w.Worker, r.call, count)
	}
}
