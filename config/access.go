package config

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/certs"
	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/keyspec"
)

// A User is someone who may log in to a pool. A client that gives only a password
// is the user named "default".
type User struct {
	Name     string `yaml:"name"`
	Password string `yaml:"password"`
	// PasswordFile is read by Resolve into Password, without its last line end.
	PasswordFile string `yaml:"password_file" path:"true"`
	ReadOnly     bool   `yaml:"read_only"`
	// Passwords are further ones that the user may give. The pointer keeps a User comparable.
	Passwords *[]string `yaml:"passwords"`
	// Keys and Channels are Redis's patterns for those that the user may use. Nil allows all.
	Keys     *[]string `yaml:"keys"`
	Channels *[]string `yaml:"channels"`
	// Deny lists commands, and categories such as "@dangerous", that the user may not run.
	Deny *[]string `yaml:"deny"`
}

// AllPasswords lists those that a resolved user may give.
func (u User) AllPasswords() (all []string) {
	if u.Password != "" {
		all = append(all, u.Password)
	}
	if u.Passwords != nil {
		all = append(all, *u.Passwords...)
	}
	return all
}

// ServerTLS makes a pool's clients connect with TLS. The files are PEM.
type ServerTLS struct {
	CertFile string `yaml:"cert_file" path:"true"`
	KeyFile  string `yaml:"key_file" path:"true"`
	// ClientCAFile makes clients show a certificate from one of its authorities.
	ClientCAFile string `yaml:"client_ca_file" path:"true"`
}

// ClientTLS says how the proxy connects to those shards, Sentinels or etcd servers that use TLS.
type ClientTLS struct {
	// CAFile replaces the system's authorities.
	CAFile   string `yaml:"ca_file" path:"true"`
	CertFile string `yaml:"cert_file" path:"true"`
	KeyFile  string `yaml:"key_file" path:"true"`
	// ServerName replaces each server's host as the name to verify.
	ServerName         string `yaml:"server_name"`
	InsecureSkipVerify bool   `yaml:"insecure_skip_verify"`
}

func readPassword(found *problems, path, file string, password *string) {
	if file == "" {
		return
	}
	text, err := os.ReadFile(file)
	if *password = strings.TrimSuffix(string(toUTF8(text)), "\n"); err == nil && *password == "" {
		err = fmt.Errorf("%s is empty", file)
	}
	if err != nil {
		found.add(path+".password_file", "%v", err)
	} else if found.lines[path+".password"] != 0 {
		found.add(path, "has both password and password_file; remove one")
	}
}

// checkAccess also reads the password files into p's own slices.
func (p Pool) checkAccess(found *problems, path string) {
	for i := range p.Users {
		u, at := &p.Users[i], fmt.Sprintf("%s.users[%d]", path, i)
		checkName(found, at+".name", u.Name)
		readPassword(found, at, u.PasswordFile, &u.Password)
		if len(u.AllPasswords()) == 0 && u.PasswordFile == "" {
			found.add(at, "has no password; give password, passwords or password_file")
		}
		if slices.Contains(u.AllPasswords(), "") {
			found.add(at+".passwords", "has an empty password; remove it, or put quotes round one such as null or ~")
		}
		checkConfinement(found, at, *u)
		if slices.ContainsFunc(p.Users[:i], func(other User) bool { return other.Name == u.Name }) {
			found.add(at, "duplicate user %q; remove one", u.Name)
		}
	}
	holdsCredentials := p.ShardTLS.CertFile != ""
	for i := range p.Shards {
		s := &p.Shards[i]
		readPassword(found, fmt.Sprintf("%s.shards[%d]", path, i), s.PasswordFile, &s.Password)
	}
	for _, s := range slices.Concat(p.Shards, p.Cluster) {
		holdsCredentials = holdsCredentials || s.login().Password != ""
	}
	if _, err := certs.Server(p.TLS).Load(); err != nil {
		found.add(path+".tls", "%v", err)
	}
	if _, err := certs.Client(p.ShardTLS).Load(); err != nil {
		found.add(path+".shard_tls", "%v", err)
	}
	if holdsCredentials && isExposed(p.Listen) && len(p.Users) == 0 && p.TLS.ClientCAFile == "" && !p.Open {
		found.add(path+".listen", "anyone who can reach %s would get the shards' credentials' rights; add users, or say open: true", p.Listen)
	}
}

// aclRule matches the start of a pattern as ACL SETUSER takes it.
var aclRule = regexp.MustCompile(`^(~|&|%[RWrw]+~)`)

func checkConfinement(found *problems, path string, u User) {
	for key, list := range map[string]*[]string{"keys": u.Keys, "channels": u.Channels} {
		if list == nil && found.lines[path+"."+key] != 0 {
			found.add(path+"."+key, "has no value; write [] to allow none, or remove it to allow all")
		}
		if list != nil && slices.ContainsFunc(*list, func(p string) bool { return p == "" || aclRule.MatchString(p) }) {
			found.add(path+"."+key, `takes patterns such as "shop:*", without the ~ or & of an ACL rule; write \~ for that character itself`)
		}
	}
	if u.Deny == nil {
		return
	}
	known := append(namesOf(slices.Concat(keyspec.Builtin, keyspec.Newer)), "client|setinfo") // which the proxy answers itself
	for i, name := range *u.Deny {
		at := fmt.Sprintf("%s.deny[%d]", path, i)
		switch {
		case strings.HasPrefix(name, "@"):
			checkChoice(found, at, name, keyspec.CategoryNames...)
		case name == "" || strings.ContainsAny(name[:1], "+-"):
			found.add(at, `must be a command such as del, or a category such as "@dangerous"`)
		case !strings.Contains(name, ".") && !slices.Contains(known, name):
			// A slip would deny nothing, unnoticed.
			near, _ := nearest(name, known)
			found.add(at, "there is no command %q; did you mean %q?", name, near)
		}
	}
}

func namesOf(commands []keyspec.Command) (names []string) {
	for _, c := range commands {
		names = append(names, c.Name)
	}
	return names
}

func isExposed(listen string) bool {
	e, err := endpoint.ParseListen(listen)
	if err != nil || e.Network == "unix" {
		return false
	}
	host, _, _ := net.SplitHostPort(e.Address)
	ip, _ := netip.ParseAddr(host)
	return host != "localhost" && !ip.IsLoopback()
}
