package mcwire

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strings"
)

// maxMetaWords is the most that a meta command's line can have.
const maxMetaWords = 19

// repeatableFlags are those of mg that neither change an item nor tell of the reads before.
const repeatableFlags = "bcfkOstuv"

var (
	replyNoop      = []byte("MN\r\n")
	replyManyFlags = []byte("CLIENT_ERROR options flags too long\r\n")
	replyBadKey    = []byte("CLIENT_ERROR error decoding key\r\n")
)

// meta leaves the flags to the shard, which skips an ms's data if it refuses them.
func (r *Request) meta() (data int) {
	flags := 2
	switch {
	case len(r.words) < 2 || len(r.words[1]) > maxKey || r.Name == "ms" && len(r.words) == 2:
		return r.refuse(replyBadFormat)
	case len(r.words) > maxMetaWords:
		return r.refuse(replyManyFlags)
	case r.Name == "ms":
		if flags, data = 3, dataSize(r.words[2]); data == 0 {
			return r.refuse(replyBadFormat)
		}
	}
	key := r.words[1]
	if r.isBase64(r.words[flags:]) {
		var err error
		if r.decoded, err = base64.StdEncoding.AppendDecode(r.decoded, key); err != nil || len(r.decoded) == 0 {
			r.Reply = replyBadKey
			return data
		}
		// An item that was stored over the binary protocol is named in plain.
		key, r.Echoes = r.decoded, bytes.IndexByte(r.decoded, '\n') >= 0
	}
	if r.Name != "me" {
		r.takeQuietFlag(flags)
	}
	r.Keys, r.Lookup = append(r.Keys, key), r.Name == "mg"
	r.IsRepeatable = r.Lookup && !slices.ContainsFunc(r.words[flags:], func(flag []byte) bool { return strings.IndexByte(repeatableFlags, flag[0]) < 0 })
	r.send(Forward, r.words)
	return data
}

func (r *Request) isBase64(flags [][]byte) bool {
	if r.Name == "me" {
		return len(flags) > 0 && string(flags[0]) == "b"
	}
	return slices.ContainsFunc(flags, func(flag []byte) bool { return flag[0] == 'b' })
}

func (r *Request) takeQuietFlag(flags int) {
	count := 0
	for i := len(r.words) - 1; i >= flags; i-- {
		if r.words[i][0] == 'q' {
			r.words = slices.Delete(r.words, i, i+1)
			count++
		}
	}
	switch {
	case count > 1:
		// Another flag twice gets the shard's own error, and cannot silence it.
		r.words = append(r.words, []byte("k"), []byte("k"))
	case count == 1 && r.Name == "mg":
		r.Quiet = SkipMiss
	case count == 1:
		r.Quiet = SkipSuccess
	}
}

// AppendWithoutWin appends what memcached would answer if the same mg came again. Only the first
// reader of a stale item is told W, to renew it, and later ones are told Z.
func AppendWithoutWin(dst, reply []byte) []byte {
	dst = append(dst, reply...)
	dst[len(dst)-len(reply)+winAt(reply)] = 'Z'
	return dst
}

// HasWin reports whether an mg's reply has the flag W.
func HasWin(reply []byte) bool { return winAt(reply) > 0 }

func winAt(reply []byte) int {
	if !bytes.HasPrefix(reply, []byte("VA ")) && !bytes.HasPrefix(reply, []byte("HD ")) {
		return 0
	}
	line, _, _ := bytes.Cut(reply, []byte("\n"))
	return bytes.Index(line, []byte(" W")) + 1
}
