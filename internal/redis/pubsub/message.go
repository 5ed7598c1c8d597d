package pubsub

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Kind is one of the three families of subscription.
type Kind uint8

// The kinds.
const (
	Channel Kind = iota
	Pattern
	ShardChannel
	kinds
)

// prefix is what the family's commands and messages start with.
func (k Kind) prefix() string { return [...]string{"", "p", "s"}[k] }

// IsMessage reports whether a frame on a subscriber's link is a message.
func IsMessage(frame resp.Value) bool {
	_, isMessage := messageKind(frame)
	return isMessage
}

func messageKind(frame resp.Value) (Kind, bool) {
	_, body := frame.Items()
	first, _ := resp.Next(body)
	switch string(first.Text()) {
	case "message":
		return Channel, true
	case "pmessage":
		return Pattern, true
	case "smessage":
		return ShardChannel, true
	}
	return 0, false
}

// nameOf returns the channel or the pattern that a message has come for.
func nameOf(message resp.Value) []byte { return message.At(1).Text() }

func appendAsPush(dst []byte, message resp.Value) []byte {
	return append(append(dst, '>'), message[1:]...)
}

// isOwn reports whether a message is one that the proxy has caused for itself: an event about one of
// its keys, or its mark for WAIT.
func isOwn(frame resp.Value, kind Kind) bool {
	channel := channelOf(frame, kind)
	if !bytes.HasPrefix(channel, []byte(eventPrefix)) {
		return string(channel) == topology.WaitMark
	}
	_, key, _ := bytes.Cut(channel, []byte("__:"))
	n, _ := frame.Items()
	return topology.IsOwnKey(key) || topology.IsOwnKey(frame.At(n-1).Text())
}

func channelOf(message resp.Value, kind Kind) []byte {
	if kind == Pattern {
		return message.At(2).Text()
	}
	return message.At(1).Text()
}

// mayHear is for a subscriber whose user is confined.
func (sub *Subscriber) mayHear(message resp.Value, kind Kind) bool {
	n, _ := message.Items()
	return sub.s.Rights.Hears(channelOf(message, kind), message.At(n-1).Text())
}
