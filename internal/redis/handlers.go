package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
)

// A handler runs a request. It answers the call, or leaves that to whatever it has started.
type handler func(*request)

// handlers has one for each Handler that package command's table names.
var handlers map[command.Handler]handler

// EXEC's handler looks up others, which a plain initialiser cannot do.
func init() {
	handlers = map[command.Handler]handler{
		command.Forward:         (*request).forward,
		command.ForwardAnywhere: (*request).forwardAnywhere,
		command.ForwardIfWhole:  (*request).forwardIfWhole,
		command.SplitKeys:       (*request).splitKeys,
		command.AskAll:          func(r *request) { r.ask(r.sender.AllShards(), r.cmd.Merge) },
		command.AskDatabase:     func(r *request) { r.ask(r.sender.DatabaseShards(), r.cmd.Merge) },
		command.AskAny:          func(r *request) { r.ask(sender.OneShard(r.client.Layout.AnyUp()), r.cmd.Merge) },
		command.AskLiving:       func(r *request) { r.askLiving(r.cmd.Merge) },
		command.Block:           (*request).block,
		command.PassOn:          (*request).passOn,
		command.Refuse:          (*request).refuse,

		"ping":       (*request).ping,
		"quit":       (*request).quit,
		"reset":      (*request).reset,
		"echo":       (*request).echo,
		"time":       (*request).time,
		"role":       (*request).role,
		"auth":       (*request).auth,
		"acl|whoami": (*request).whoami,
		"hello":      (*request).hello,
		"select":     (*request).selectDB,
		"monitor":    (*request).monitor,
		"cluster":    (*request).rejectCluster,

		"client|id":       (*request).clientID,
		"client|getname":  (*request).clientGetName,
		"client|setname":  (*request).clientSetName,
		"client|setinfo":  (*request).clientSetInfo,
		"client|reply":    (*request).clientReply,
		"client|no-touch": (*request).clientNoTouch,
		"client|info":     (*request).clientInfo,
		"client|list":     (*request).clientList,
		"client|kill":     (*request).clientKill,
		"client|unblock":  (*request).clientUnblock,

		"client|tracking":     (*request).clientTracking,
		"client|caching":      (*request).clientCaching,
		"client|trackinginfo": (*request).clientTrackingInfo,
		"client|getredir":     (*request).clientGetRedirect,

		"info":          (*request).info,
		"config|get":    (*request).configGet,
		"slowlog|get":   (*request).slowlogGet,
		"slowlog|len":   (*request).slowlogLen,
		"slowlog|reset": (*request).slowlogReset,

		"keys":      (*request).keys,
		"flushdb":   func(r *request) { r.askTwice(r.sender.DatabaseShards(), command.Same) },
		"flushall":  func(r *request) { r.askTwice(r.sender.AllShards(), command.Same) },
		"scan":      (*request).scan,
		"hscan":     (*request).scanKey,
		"randomkey": (*request).randomKey,
		"smove":     (*request).moveMember,
		"xread":     (*request).readStreams,
		"wait":      (*request).awaitReplicas,

		"multi":   (*request).multi,
		"exec":    (*request).exec,
		"discard": (*request).discard,
		"watch":   (*request).watch,
		"unwatch": (*request).unwatch,

		"eval":           (*request).eval,
		"evalsha":        (*request).evalSHA,
		"fcall":          (*request).fcall,
		"script|load":    (*request).scriptLoad,
		"script|exists":  (*request).scriptExists,
		"script|flush":   (*request).scriptFlush,
		"script|kill":    (*request).killScript,
		"function|stats": (*request).functionStats,

		"publish":      (*request).publish,
		"subscribe":    subscribing(pubsub.Channel),
		"psubscribe":   subscribing(pubsub.Pattern),
		"ssubscribe":   subscribing(pubsub.ShardChannel),
		"unsubscribe":  unsubscribing(pubsub.Channel),
		"punsubscribe": unsubscribing(pubsub.Pattern),
		"sunsubscribe": unsubscribing(pubsub.ShardChannel),
	}
}
