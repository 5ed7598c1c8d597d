package keyspec

import "strings"

// ChangesConnection reports whether a command would change the connection that it
// arrives on, or the number of its replies, in a way that the proxy does not
// handle. Such a command can never go on a link that clients share.
func ChangesConnection(name string) bool {
	switch name {
	case "monitor", "sync", "psync", "replconf", "script|debug":
		return true
	case "client|pause", "client|unpause", "client|help":
		return false
	}
	return strings.HasPrefix(name, "client|")
}
