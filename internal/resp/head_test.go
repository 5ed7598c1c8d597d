package resp

import (
	"bytes"
	"testing"
)

func FuzzReadHead(f *testing.F) {
	f.Add([]byte("SET key a-value-of-some-length  EX 10"))
	f.Add([]byte("*2\r\n$-1\r\n$9223372036854775807\r\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		ReadHead(text)
		args := bytes.Split(text, []byte(" "))
		wire := AppendCommand(nil, args...)
		for n := bytes.IndexByte(wire, '\n') + 1; n <= len(wire); n++ {
			h := ReadHead(wire[:n])
			if len(h.Args)+h.MoreArgs != len(args) || n == len(wire) && h.MoreArgs+h.MoreBytes > 0 {
				t.Fatalf("%q: %+v", wire[:n], h)
			}
			for i, arg := range h.Args {
				if want := args[i]; i < len(h.Args)-1 && !bytes.Equal(arg, want) || i == len(h.Args)-1 && !bytes.Equal(arg, want[:len(want)-h.MoreBytes]) {
					t.Fatalf("%q: %+v", wire[:n], h)
				}
			}
		}
	})
}
