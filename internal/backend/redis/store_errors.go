package redis

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/bytype"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// These are further errors that say nothing about a command or its keys. Inside a script, some
// versions put words of their own ahead of the code, or in its place.
var (
	passingCodes = []string{"MISCONF", "READONLY", "NOREPLICAS", "NOAUTH", "MOVED ", "ASK ", "TRYAGAIN", "CLUSTERDOWN"}
	passingWords = []string{"-MISCONF ", "-READONLY ", "-NOREPLICAS ", "non local key", "cluster is down", "slot migration", "slot not served"}
)

// unstaged is what a script raises for ErrUnstaged.
const unstaged = "UNSTAGED"

func says(reply resp.Value, words string) bool {
	return reply.IsError() && bytes.Contains(reply, []byte(words))
}

func isPassing(reply resp.Value) bool {
	return reply.IsError() && (handshake.IsPassing(reply) || slices.ContainsFunc(passingCodes, reply.HasCode) ||
		slices.ContainsFunc(passingWords, func(words string) bool { return says(reply, words) }))
}

// isLacking reports whether a server has no such command, as opposed to denying it to this user.
func isLacking(reply resp.Value) bool {
	return handshake.IsUnknown(reply) || says(reply, "Unknown Redis command called") || says(reply, "Unknown command called")
}

func isFull(reply resp.Value) bool { return says(reply, "OOM command not allowed") }

// errorText leaves out the arguments that an unknown command's error quotes.
func errorText(reply resp.Value) string {
	text, _, _ := strings.Cut(reply.String(), ", with args beginning with")
	return text
}

// failure returns an error if the reply to a command is one.
func failure(name string, reply resp.Value) error {
	switch {
	case !reply.IsError():
		return nil
	case isFull(reply):
		return fmt.Errorf("%w: %.200s", migrate.ErrFull, reply.Text())
	case isLacking(reply):
		return lacking{fmt.Sprintf("it answered %s with: %.200s", name, errorText(reply))}
	}
	return fmt.Errorf("it answered %s with: %.200s", name, errorText(reply))
}

// lacking is ErrLacking for a command that is about no key, and so it is not ErrRefused.
type lacking struct{ text string }

func (e lacking) Error() string        { return e.text }
func (e lacking) Is(target error) bool { return target == migrate.ErrLacking }

// keyFailure is failure for a command on users' keys.
func keyFailure(name string, reply resp.Value) error {
	kind := migrate.ErrRefused
	switch {
	case !reply.IsError() || isFull(reply) || isPassing(reply):
		return failure(name, reply)
	case says(reply, unstaged):
		return migrate.ErrUnstaged
	case isLacking(reply):
		kind = migrate.ErrLacking
	case bytype.IsUnreadable(reply):
		kind = migrate.ErrUnreadable
	}
	return fmt.Errorf("%w %s: %.200s", kind, name, errorText(reply))
}
