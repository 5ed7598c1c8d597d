//go:build !linux

package localshard

import "syscall"

func childAttributes() *syscall.SysProcAttr { return nil }

func dropRoot(*syscall.SysProcAttr) {}
