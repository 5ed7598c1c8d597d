package ring

import (
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"math/bits"
	"slices"
)

// A widener turns a key's byte into a word as C's char does: with its sign on x86,
// and without on ARM.
type widener func(byte) uint32

func signed(b byte) uint32   { return uint32(int8(b)) }
func unsigned(b byte) uint32 { return uint32(b) }

var twemproxyHashes = map[string]func(key []byte, char widener) uint32{
	"fnv1a_64": fnv(0x84222325, 0x1b3, true), "fnv1_64": fnv(0x84222325, 0x1b3, false),
	"fnv1a_32": fnv(0x811c9dc5, 0x01000193, true), "fnv1_32": fnv(0x811c9dc5, 0x01000193, false),
	"one_at_a_time": oneAtATime, "hsieh": hsieh, "murmur": murmur, "jenkins": jenkins, "crc16": crc16,
	"crc32a": func(key []byte, _ widener) uint32 { return crc32.ChecksumIEEE(key) },
	"crc32":  func(key []byte, _ widener) uint32 { return crc32.ChecksumIEEE(key) >> 16 & 0x7fff },
	"md5": func(key []byte, _ widener) uint32 {
		digest := md5.Sum(key)
		return binary.LittleEndian.Uint32(digest[:])
	},
}

// TwemproxyHashes lists the names that TwemproxyHash knows.
func TwemproxyHashes() []string { return slices.Sorted(maps.Keys(twemproxyHashes)) }

// TwemproxyHash returns one of twemproxy's 32-bit hashes, quirks and all, for use
// with WithHash. Set unsignedChars to match a twemproxy built for ARM, which hashes
// bytes above 127 differently.
func TwemproxyHash(name string, unsignedChars bool) (func([]byte) uint64, error) {
	hash, char := twemproxyHashes[name], signed
	if hash == nil {
		return nil, fmt.Errorf("ring: twemproxy has no hash %q", name)
	}
	if unsignedChars {
		char = unsigned
	}
	return func(key []byte) uint64 {
		if len(key) == 0 {
			return 0
		}
		return uint64(hash(key, char))
	}, nil
}

func fnv(basis, prime uint32, xorFirst bool) func([]byte, widener) uint32 {
	return func(key []byte, char widener) uint32 {
		h, high := basis, char(0x80)&^0xff
		for _, b := range key {
			c := uint32(b) | high&signed(b)
			if xorFirst {
				h = (h ^ c) * prime
			} else {
				h = h*prime ^ c
			}
		}
		return h
	}
}

func oneAtATime(key []byte, char widener) (h uint32) {
	for _, b := range key {
		h += char(b)
		h += h << 10
		h ^= h >> 6
	}
	h += h << 3
	h ^= h >> 11
	return h + h<<15
}

var crc16Table = func() (table [256]uint16) {
	for i := range table {
		entry := uint16(i) << 8
		for range 8 {
			entry = entry<<1 ^ entry>>15*0x1021
		}
		table[i] = entry
	}
	return table
}()

// crc16 never masks its register, so the upper half counts too.
func crc16(key []byte, _ widener) (h uint32) {
	for _, b := range key {
		h = h<<8 ^ uint32(crc16Table[byte(h>>8)^b])
	}
	return h
}

// padded reads up to four bytes as a little-endian word.
func padded(b []byte) uint32 {
	var word [4]byte
	copy(word[:], b)
	return binary.LittleEndian.Uint32(word[:])
}

func murmur(key []byte, _ widener) uint32 {
	const m = 0x5bd1e995
	h := 0xdeadbeef*uint32(len(key)) ^ uint32(len(key))
	for ; len(key) >= 4; key = key[4:] {
		word := binary.LittleEndian.Uint32(key) * m
		h = h*m ^ (word^word>>24)*m
	}
	if len(key) > 0 {
		h = (h ^ padded(key)) * m
	}
	h = (h ^ h>>13) * m
	return h ^ h>>15
}

func hsieh(key []byte, char widener) (h uint32) {
	for ; len(key) >= 4; key = key[4:] {
		h += padded(key[:2])
		h ^= h<<16 ^ padded(key[2:4])<<11
		h += h >> 11
	}
	stir := func(left, right int) {
		h ^= h << left
		h += h >> right
	}
	switch h += padded(key[:min(2, len(key))]); len(key) {
	case 3:
		h ^= h<<16 ^ char(key[2])<<18
		h += h >> 11
	case 2:
		stir(11, 17)
	case 1:
		stir(10, 1)
	}
	stir(3, 5)
	stir(4, 17)
	stir(25, 6)
	return h
}

func jenkins(key []byte, _ widener) uint32 {
	start := 0xdeadbeef + uint32(len(key)) + 13
	state := [3]uint32{start, start, start}
	for {
		for i := range state {
			state[i] += padded(key[min(4*i, len(key)):])
		}
		if len(key) <= 12 {
			break
		}
		key = key[12:]
		for i, turn := range [...]int{4, 6, 8, 16, 19, 4} {
			x, y, z := i%3, (i+2)%3, (i+1)%3
			state[x] = (state[x] - state[y]) ^ bits.RotateLeft32(state[y], turn)
			state[y] += state[z]
		}
	}
	for i, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		x, y := (i+2)%3, (i+1)%3
		state[x] = (state[x] ^ state[y]) - bits.RotateLeft32(state[y], turn)
	}
	return state[2]
}
