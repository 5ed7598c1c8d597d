// Package endpoint reads the addresses in a configuration. It does no I/O, and
// its errors never quote an address, which may hold a password.
package endpoint

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

const (
	redisPort = "6379"
	// maxSocketPath is what Linux allows; other systems allow a little less.
	maxSocketPath = 107
)

// schemes has true for those with TLS.
var schemes = map[string]bool{"redis": false, "rediss": true, "valkey": false, "valkeys": true, "tcp": false, "tls": true}

// looksLikeURL matches a mangled one, such as host:6379/0 or redis//host:6379, which would pass for a socket's
// relative path. One letter before a colon is a drive.
var looksLikeURL = regexp.MustCompile(`^([^/@]{2,}:[^/@]*/|[^/@]:\d+/|[a-z]+//)`)

// An Endpoint is where a server is and how to log in to it.
type Endpoint struct {
	Network        string // "tcp" or "unix"
	Address        string
	User, Password string
	TLS            bool
}

// String leaves out the credentials.
func (e Endpoint) String() string { return e.Address }

// WithHost takes a bare port to be on loopback.
func WithHost(listen string) string {
	if listen != "" && strings.Trim(listen, "0123456789") == "" {
		return "127.0.0.1:" + listen
	}
	return listen
}

// ParseListen reads host:port or a unix socket's path. An empty host means every
// interface, and port 0 any free port.
func ParseListen(addr string) (Endpoint, error) {
	switch {
	case strings.Contains(addr, "://"):
		return Endpoint{}, errors.New("a URL cannot be listened on; write host:port or a socket's path")
	case strings.HasPrefix(addr, "unix:/"):
		return socket(addr[len("unix:"):])
	case looksLikeURL.MatchString(addr) && !strings.Contains(addr, "@"):
		return Endpoint{}, errors.New("the part from the / on is not clear; write host:port, a URL with ://, or a socket's path that starts with / or ./")
	case strings.Contains(addr, "/") && !strings.Contains(addr, "@") || strings.HasPrefix(addr, "/"):
		return socket(addr)
	}
	return hostPort(addr)
}

// Parse reads a server's address: host:port, a unix socket's path,
// redis[s]://[[user]:password@]host[:port] or unix://[[user]:password@]/path. The schemes that
// other clients have for the same things work too.
func Parse(addr string) (e Endpoint, err error) {
	if strings.Contains(addr, "://") {
		e, err = parseURL(addr)
	} else {
		e, err = ParseListen(addr)
	}
	switch {
	case err != nil || e.Network == "unix":
		return e, err
	case strings.HasPrefix(e.Address, ":"):
		return e, errors.New("the host is missing; write host:port, such as 127.0.0.1:6379")
	case strings.HasSuffix(e.Address, ":0"):
		return e, errors.New("the port must be from 1 to 65535")
	}
	return e, nil
}

func parseURL(addr string) (e Endpoint, err error) {
	u, err := url.Parse(addr)
	if err != nil || strings.Contains(u.RawQuery, "@") || u.Fragment != "" || u.Host != "" && strings.Contains(u.Path, "@") {
		return e, errors.New("not a URL of the form redis://user:password@host:port; percent-encode any / ? # % or space in the password")
	}
	usesTLS, isKnown := schemes[u.Scheme]
	switch {
	case u.Scheme == "unix":
		e, err = socket(u.Host + u.Path)
	case !isKnown:
		return e, fmt.Errorf("the scheme %q is not supported; use redis://, rediss://, valkey://, valkeys://, tcp://, tls:// or unix://", u.Scheme)
	case u.Path != "" && u.Path != "/" && u.Path != "/0":
		return e, errors.New("a shard's URL takes no database; clients choose theirs with SELECT")
	case u.Port() == "" && u.Scheme != "tcp" && u.Scheme != "tls": // which say nothing of the server
		e, err = hostPort(net.JoinHostPort(u.Hostname(), redisPort))
	default:
		e, err = hostPort(u.Host)
	}
	if e.TLS = usesTLS; err != nil {
		return e, err
	}
	password, hasPassword := u.User.Password()
	if u.User != nil && !hasPassword {
		return e, errors.New("the URL needs a colon before the password: redis://:password@host or redis://user:password@host")
	}
	e.User, e.Password = u.User.Username(), password
	err = e.takeQuery(u.RawQuery)
	return e, err
}

func socket(path string) (Endpoint, error) {
	if path == "" || len(path) > maxSocketPath {
		return Endpoint{}, fmt.Errorf("a socket's path must have from 1 to %d bytes", maxSocketPath)
	}
	return Endpoint{Network: "unix", Address: path}, nil
}

func hostPort(addr string) (Endpoint, error) {
	host, portText, err := net.SplitHostPort(addr)
	switch {
	case strings.Contains(addr, "@"):
		return Endpoint{}, errors.New("credentials need a URL: redis://user:password@host:port")
	case err != nil && strings.Count(addr, ":") > 1:
		return Endpoint{}, errors.New("too many colons; write host:port, with an IPv6 host in [brackets] and any weight under its own key")
	case err != nil:
		return Endpoint{}, errors.New("write host:port, such as 127.0.0.1:6379, or a socket's path with a / in it")
	case strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`,"'[]`, r) }):
		return Endpoint{}, errors.New("the host has a space, a quote or another character that no host has")
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return Endpoint{}, errors.New("the port must be a number up to 65535")
	}
	return Endpoint{Network: "tcp", Address: net.JoinHostPort(host, strconv.FormatUint(port, 10))}, nil
}
