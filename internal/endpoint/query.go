package endpoint

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// optionName tells an option's name from the rest of a password that has a ? in it.
var optionName = regexp.MustCompile(`^[A-Za-z_]{1,32}$`)

// takeQuery takes the options of client libraries whose meaning for a shard is clear. It quotes no value.
func (e *Endpoint) takeQuery(query string) error {
	options, err := url.ParseQuery(query)
	if err != nil {
		return errors.New("the part of the URL after the ? cannot be read; remove it")
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if !optionName.MatchString(name) || len(options[name]) != 1 || options.Get(name) == "" {
			return errors.New("the part of the URL after the ? is not options with one value each; remove it")
		}
		if problem := e.takeOption(name, options.Get(name)); problem != "" {
			return fmt.Errorf("the URL's option %s %s", name, problem)
		}
	}
	return nil
}

func (e *Endpoint) takeOption(name, value string) (problem string) {
	switch {
	case strings.HasPrefix(name, "ssl") || strings.HasPrefix(name, "tls"):
		return e.takeTLSOption(name, strings.ToLower(value))
	case name == "password" && e.Password == "":
		e.Password = value
	case name == "username" && e.User == "":
		e.User = value
	case name != "db" && name != "database":
		return "is a client's own, or is given twice; remove it"
	case value != "0":
		return "names a database; clients choose theirs with SELECT, or the pool's db does"
	}
	return ""
}

func (e *Endpoint) takeTLSOption(name, value string) (problem string) {
	switch {
	case (name == "ssl" || name == "tls") && (value == "true" || value == "false" && !e.TLS):
		e.TLS = value == "true"
	case !e.TLS:
		return "needs TLS; write rediss://"
	case name == "ssl_cert_reqs" && strings.TrimPrefix(value, "cert_") == "required", name == "ssl_check_hostname" && value == "true":
	default:
		return "cannot be taken; remove it, and set ca_file, cert_file or insecure_skip_verify under shard_tls"
	}
	return ""
}
