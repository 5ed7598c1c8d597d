package endpoint

import (
	"fmt"
	"strings"
	"testing"
)

func TestPastedAddressesAreTakenOrTheUnclearPartIsNamed(t *testing.T) {
	for addr, want := range map[string]string{
		"valkey://h": "h:6379 false", "VALKEYS://u:s3cr3t@h:1/0": "h:1 true u s3cr3t", "tcp://h:1": "h:1 false", "tls://h:1": "h:1 true",
		"rediss://:s3cr3t@h:1/0?ssl_cert_reqs=required": "h:1 true s3cr3t", "rediss://h?ssl_cert_reqs=CERT_REQUIRED&db=0": "h:6379 true",
		"redis://h?ssl=true&ssl_cert_reqs=required&password=s3cr3t&username=u": "h:6379 true u s3cr3t",
		"redis://h?tls=true": "h:6379 true", "unix:/run/s": "/run/s false", "./a:1/s": "./a:1/s false", "run/s": "run/s false", "C:/s": "C:/s false",

		"host:6379/0": "from the / on", "h:1/": "from the / on", "redis:/host:1": "from the / on", "redis//host:1": "from the / on",
		"tcp://h": "write host:port", "http://h:1": `the scheme "http"`, "rediss://h?ssl_cert_reqs=none": "ssl_cert_reqs cannot be taken",
		"redis://h?ssl_cert_reqs=required": "write rediss://", "rediss://h?ssl=false": "ssl cannot be taken", "redis://h?db=2": "db names a database",
		"redis://h?socket_timeout=5": "socket_timeout is a client's own", "redis://:1?s3cr3t@h": "percent-encode", "redis://h?s3cr3t": "not options",
		"redis://:s3cr3t@h?password=s3cr3t": "given twice",
	} {
		e, err := Parse(addr)
		if got := strings.Join(strings.Fields(fmt.Sprintln(e.Address, e.TLS, e.User, e.Password)), " "); err == nil && got != want {
			t.Errorf("%s gave %s, want %s", addr, got, want)
		}
		if err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cr3t")) {
			t.Errorf("%s gave %q, want %s", addr, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"h:1", "[::1]:2", "redis://u:p%40@h", "unix://:p@/s", "/s", "h:1:2", "valkeys://h?db=0&ssl=true"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, addr string) {
		e, err := Parse(addr)
		if err != nil || e.Network == "unix" {
			return
		}
		again, err := Parse(e.String())
		if err != nil || again.Address != e.Address || strings.Contains(e.String(), "@") {
			t.Fatalf("%q gave %q, which gives %q, %v", addr, e, again, err)
		}
	})
}
