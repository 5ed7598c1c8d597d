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
		value := options.Get(name)
		isTrue := strings.EqualFold(value, "true")
		switch isPlain := optionName.MatchString(name) && len(options[name]) == 1 && value != ""; {
		case !isPlain:
			return errors.New("the part of the URL after the ? is not options with one value each; remove it")
		case name == "ssl" && (isTrue || !e.TLS && strings.EqualFold(value, "false")):
			e.TLS = isTrue
		case name == "password" && e.Password == "":
			e.Password = value
		case name == "username" && e.User == "":
			e.User = value
		case (name == "db" || name == "database") && value == "0":
		case name == "db" || name == "database":
			return fmt.Errorf("the URL's option %s names a database; clients choose theirs with SELECT, or the pool's db does", name)
		case name == "ssl_cert_reqs" && e.TLS && strings.TrimPrefix(strings.ToLower(value), "cert_") == "required":
		case name == "ssl_check_hostname" && e.TLS && isTrue:
		case strings.HasPrefix(name, "ssl") && !e.TLS:
			return fmt.Errorf("the URL's option %s needs TLS; write rediss://", name)
		case strings.HasPrefix(name, "ssl"):
			return fmt.Errorf("the URL's option %s cannot be taken; remove it, and set ca_file, cert_file or insecure_skip_verify under shard_tls", name)
		default:
			return fmt.Errorf("the URL's option %s is a client's own, or is given twice; remove it", name)
		}
	}
	return nil
}
