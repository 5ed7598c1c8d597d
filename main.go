// Ringproxy is a sharding proxy that makes many Redis or memcached servers look like one.
package main

import (
	"os"

	"github.com/ringproxy/ringproxy/internal/cli"
)

func main() { os.Exit(cli.Run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }
