package shardlink

import (
	"bytes"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A Redirect is an error with which a Cluster's node says that it has not run a request.
type Redirect struct {
	Kind metrics.Redirect
	// The rest are set for MOVED and ASK. The host is empty if it is the answering node's own.
	Slot       int
	Host, Port string
}

// These are matched whole, since a script can end with an error of its own after it has written.
const tryAgain = "TRYAGAIN Multiple keys request during rehashing of slot"

var clusterDown = []string{
	"CLUSTERDOWN The cluster is down", "CLUSTERDOWN The cluster is down and only accepts read commands", "CLUSTERDOWN Hash slot not served",
}

// ReadRedirect reports false for any other reply.
func ReadRedirect(reply resp.Value) (r Redirect, ok bool) {
	if reply.Kind() != '-' {
		return r, false
	}
	text := reply.Text()
	switch code, rest, _ := bytes.Cut(text, []byte(" ")); string(code) {
	case "TRYAGAIN":
		return Redirect{Kind: metrics.TryAgain}, string(text) == tryAgain
	case "CLUSTERDOWN":
		return Redirect{Kind: metrics.Unavailable}, slices.Contains(clusterDown, string(text))
	case "ASK":
		return readTarget(metrics.Ask, rest)
	case "MOVED":
		return readTarget(metrics.Moved, rest)
	}
	return r, false
}

// readTarget reads a slot and an address, in which IPv6 has no brackets.
func readTarget(kind metrics.Redirect, text []byte) (r Redirect, ok bool) {
	digits, address, _ := bytes.Cut(text, []byte(" "))
	slot, isNumber := resp.ParseInt(digits)
	colon := bytes.LastIndexByte(address, ':')
	if _, hasPort := resp.ParseInt(address[colon+1:]); !isNumber || colon < 0 || !hasPort {
		return r, false
	}
	return Redirect{Kind: kind, Slot: int(slot), Host: string(bytes.Trim(address[:colon], "[]?")), Port: string(address[colon+1:])}, true
}

// IsRedirect reports whether a reply is one.
func IsRedirect(reply resp.Value) bool {
	_, ok := ReadRedirect(reply)
	return ok
}

// Address returns where MOVED or ASK points, given the address of the node that has said it.
func (r Redirect) Address(from string) string {
	switch {
	case r.Host == "":
		return from[:strings.LastIndexByte(from, ':')+1] + r.Port
	case strings.Contains(r.Host, ":"):
		return "[" + r.Host + "]:" + r.Port
	}
	return r.Host + ":" + r.Port
}
