package shardlink

import (
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// OK is the reply of that name.
var OK = []byte("+OK\r\n")

// An OnReply is a relay.Receiver for the proxy's own requests.
type OnReply func(reply resp.Value, failure *relay.Failure)

// Receive implements relay.Receiver.
func (f OnReply) Receive(_ *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	f(reply, failure)
}

// PassReply answers a call with its shard's reply.
type PassReply struct{}

// Receive implements relay.Receiver.
func (PassReply) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if !PassError(call, reply, failure) {
		call.Finish(reply)
	}
}

// PassError answers the call with reply if that is an error, and reports whether it was.
func PassError(call *relay.Call, reply resp.Value, failure *relay.Failure) bool {
	reason, failed := ErrorReason(reply, failure)
	if failed {
		call.Fail(reason, reply)
	}
	return failed
}

// ErrorReason says whether a request to a shard has failed, and how that is counted.
func ErrorReason(reply resp.Value, failure *relay.Failure) (reason metrics.Reason, failed bool) {
	if failure != nil {
		return failure.Reason, true
	}
	return metrics.ShardError, reply.IsError()
}

// Fail answers a call with an error of the proxy's own.
func Fail(call *relay.Call, reason metrics.Reason, text string) {
	call.Fail(reason, resp.AppendError(nil, text))
}

// Unexpected is the failure of a request whose reply cannot be read.
func Unexpected(shard string) *relay.Failure {
	text := "SHARDLOST shard '" + shard + "' gave a reply of the wrong shape; the outcome is unknown"
	return &relay.Failure{Reason: metrics.ShardLost, Shard: shard, Cause: "a reply of the wrong shape", Reply: resp.AppendError(nil, text)}
}

// FailUnexpected answers a call with that.
func FailUnexpected(call *relay.Call, shard string) {
	call.Fail(metrics.ShardLost, Unexpected(shard).Reply)
}

// FailCrossShard answers a call whose keys do not share a shard. With no problem given, it says where they are.
func FailCrossShard(call *relay.Call, problem string, span *advice.Span) {
	if problem == "" {
		problem = span.Where()
	}
	Fail(call, metrics.CrossShard, "CROSSSHARD "+problem+"; nothing was done. "+span.Remedies())
}
