package redis

import (
	"bytes"
	"crypto/rand"
	"errors"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// fence follows every script on its link. Many Redis versions copy a script's
// error text into the reply with its line ends, so text that a client chose can
// turn one reply into two:
//
//	A: EVAL "error(ARGV[1])" 0 "x\r\n+y"    -ERR x
//	B: GET b                                +y ...
//	C: GET c                                B's value
//
// With the fence after A, the surplus meets a check that it cannot pass, and the
// link is closed before B is answered.
var fence = func() relay.Step {
	nonce := rand.Text()
	want := resp.AppendBulk(nil, nonce)
	return relay.Step{Request: resp.Command("ECHO", nonce), Check: func(reply []byte) error {
		if bytes.Equal(reply, want) {
			return nil
		}
		// The reply may hold another client's text, so it is not quoted.
		return errors.New("a script's reply was not followed by the answer to ECHO")
	}}
}()
