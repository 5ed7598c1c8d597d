// Package handshake says what a new connection to Redis is told, and what the answers mean. Links
// and probes both go by it. It does no I/O and has no state.
package handshake

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errLoginRefused = errors.New("it refused the proxy's login; check its user and password")

// Login returns the command that logs in to a server, or nil if it needs none.
func Login(target topology.Target) []string {
	switch {
	case target.User != "":
		return []string{"AUTH", target.User, target.Password}
	case target.Password != "":
		return []string{"AUTH", target.Password}
	}
	return nil
}

// passingStates are the errors of a server that is there and has let us in, whatever it was asked.
var passingStates = []string{"LOADING", "BUSY ", "MASTERDOWN"}

// IsPassing reports whether a reply says only that the server cannot serve just now.
func IsPassing(reply resp.Value) bool { return slices.ContainsFunc(passingStates, reply.HasCode) }

// IsUnknown reports whether a reply says that the server has no such command.
func IsUnknown(reply resp.Value) bool { return reply.HasCode("ERR unknown command") }

// Check returns an error if the reply to one of the proxy's own commands makes the connection useless.
func Check(command string, reply resp.Value) error {
	switch {
	case !reply.IsError():
		return nil
	case command == "PING" && (IsPassing(reply) || IsUnknown(reply) || reply.HasCode("MISCONF") || reply.HasCode("NOPERM")):
		return nil // clients get these errors from the shard itself, if their commands earn them
	case command == "AUTH" && !reply.HasCode("WRONGPASS"):
		// A server that lacks the command quotes its arguments back.
		return errLoginRefused
	}
	return fmt.Errorf("it answered %s with: %.200s", command, reply.Text())
}

// InfoField returns one field of INFO's text.
func InfoField(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}
