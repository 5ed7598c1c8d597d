package scripts

import (
	"bytes"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// CheckReply follows every script on its link. Many Redis versions copy a script's
// error text into the reply with its line ends, so text that a client chose can
// turn one reply into two:
//
//	A: EVAL "error(ARGV[1])" 0 "x\r\n+y"    -ERR x
//	B: GET b                                +y ...
//	C: GET c                                B's value
//
// With the check after A, the surplus is taken for its answer, and the
// link is closed before B is answered.
func CheckReply(link *relay.Link) {
	switch has := link.Shard().Abilities(); {
	case !has.Lacks(abilities.Echo):
		link.Verify(checkByEcho)
	case !has.HangsUp: // one that does is a proxy, and has read the reply as one
		link.Verify(checkByError)
	}
}

var (
	nonce = strings.ToLower(rand.Text())
	// The reply may hold another client's text, so it is not quoted.
	errOutOfStep = errors.New("a script's reply was not followed by the answer to the proxy's check")
)

// checkByEcho cannot trust an error such as BUSY, which the script could have made up.
var checkByEcho = relay.Step{Request: resp.Command("ECHO", nonce), Check: func(reply []byte) error {
	switch v := resp.Value(reply); {
	case v.Kind() == '$' && string(v.Text()) == nonce:
		return nil
	case v.IsError():
		return relay.Recheck{Step: recheck}
	}
	return errOutOfStep
}}

// A server names an unknown command in its error, whatever its state and its ACL.
var checkByError, recheck = unknownCommand("ringproxy-check-" + nonce), unknownCommand("ringproxy-recheck-" + nonce)

func unknownCommand(name string) relay.Step {
	return relay.Step{Request: resp.Command(name), Check: func(reply []byte) error {
		if !bytes.Contains(reply, []byte(name)) {
			return errOutOfStep
		}
		return nil
	}}
}
