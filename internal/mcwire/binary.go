package mcwire

import (
	"encoding/binary"
	"math"
)

// The first bytes of binary packets.
const (
	RequestMagic  = 0x80
	responseMagic = 0x81
)

const headerSize = 24

// A Status is a binary response's outcome.
type Status uint16

// The statuses that the proxy looks for or gives.
const (
	Success          Status = 0x00
	NotFound         Status = 0x01
	invalidArguments Status = 0x04
	unknownCommand   Status = 0x81
	TemporaryFailure Status = 0x86
)

const (
	opcodeQuit     = 0x07
	opcodeFlush    = 0x08
	opcodeStat     = 0x10
	opcodeSASLList = 0x20
	opcodeSASLStep = 0x22
)

// A binaryCommand is one opcode's syntax.
type binaryCommand struct {
	name   string
	op     Op
	loud   byte // the opcode that is sent on
	quiet  Quiet
	extras int
	value  bool
	lookup bool
}

var binaryCommands = func() (table [256]binaryCommand) {
	const none = 0
	add := func(loud, quiet byte, c binaryCommand) {
		c.loud = loud
		table[loud] = c
		if c.quiet = SkipSuccess; c.lookup {
			c.quiet = SkipMiss
		}
		if quiet != none {
			table[quiet] = c
		}
	}
	add(0x00, 0x09, binaryCommand{name: "get", op: Forward, lookup: true})
	add(0x0c, 0x0d, binaryCommand{name: "get", op: Forward, lookup: true})
	add(0x1d, 0x1e, binaryCommand{name: "gat", op: Forward, lookup: true, extras: 4})
	add(0x23, 0x24, binaryCommand{name: "gat", op: Forward, lookup: true, extras: 4})
	add(0x01, 0x11, binaryCommand{name: "set", op: Forward, extras: 8, value: true})
	add(0x02, 0x12, binaryCommand{name: "add", op: Forward, extras: 8, value: true})
	add(0x03, 0x13, binaryCommand{name: "replace", op: Forward, extras: 8, value: true})
	add(0x0e, 0x19, binaryCommand{name: "append", op: Forward, value: true})
	add(0x0f, 0x1a, binaryCommand{name: "prepend", op: Forward, value: true})
	add(0x04, 0x14, binaryCommand{name: "delete", op: Forward})
	add(0x05, 0x15, binaryCommand{name: "incr", op: Forward, extras: 20})
	add(0x06, 0x16, binaryCommand{name: "decr", op: Forward, extras: 20})
	add(0x1c, none, binaryCommand{name: "touch", op: Forward, extras: 4})
	add(opcodeFlush, 0x18, binaryCommand{name: "flush_all", op: Flush})
	add(opcodeQuit, 0x17, binaryCommand{name: "quit", op: Answer})
	add(opcodeStat, none, binaryCommand{name: "stats", op: Stats})
	add(0x0a, none, binaryCommand{name: "noop", op: Answer})
	add(0x0b, none, binaryCommand{name: "version", op: Version})
	return table
}()

// A Packet is a binary request or response, whose header at least is there.
type Packet []byte

func (p Packet) keySize() int    { return int(binary.BigEndian.Uint16(p[2:])) }
func (p Packet) extrasSize() int { return int(p[4]) }
func (p Packet) bodySize() int64 { return int64(binary.BigEndian.Uint32(p[8:])) }

func (p Packet) isSound() bool {
	return int64(p.keySize()+p.extrasSize()) <= p.bodySize() && p.bodySize() < math.MaxInt32-2*headerSize
}

// Size is the length of the whole packet.
func (p Packet) Size() int { return headerSize + int(p.bodySize()) }

// Status is a response's outcome.
func (p Packet) Status() Status { return Status(binary.BigEndian.Uint16(p[6:])) }

// Key is the packet's key.
func (p Packet) Key() []byte { return p[headerSize+p.extrasSize():][:p.keySize()] }

// Value is what follows the key.
func (p Packet) Value() []byte { return p[headerSize+p.extrasSize()+p.keySize() : p.Size()] }

// AppendResponse appends a response with no extras.
func AppendResponse(dst []byte, opcode byte, opaque uint32, status Status, key, value string) []byte {
	dst = binary.BigEndian.AppendUint16(append(dst, responseMagic, opcode), uint16(len(key)))
	dst = binary.BigEndian.AppendUint16(append(dst, 0, 0), uint16(status))
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(key)+len(value)))
	dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(dst, opaque), 0)
	return append(append(dst, key...), value...)
}

// AppendWithOpcode appends a packet with another opcode.
func AppendWithOpcode(dst []byte, p Packet, opcode byte) []byte {
	return append(append(dst, p[0], opcode), p[2:]...)
}

// BinaryPing is a request for the version.
var BinaryPing = append([]byte{RequestMagic, 0x0b}, make([]byte, headerSize-2)...)

// ParseBinary reads the request at the start of in and returns its length, or 0 if it
// is not all there yet.
func ParseBinary(in []byte, r *Request) int {
	if len(in) < headerSize {
		return 0
	}
	p := Packet(in)
	c := &binaryCommands[p[1]]
	r.reset()
	r.Name, r.Opcode, r.Opaque = c.name, p[1], binary.BigEndian.Uint32(p[12:])
	switch r.Close = true; {
	case p[0] != RequestMagic:
		return headerSize
	case !p.isSound():
		r.respond(unknownCommand, "Unknown command")
		return headerSize
	case p.keySize() > maxKey || c.name != "" && !c.fits(p):
		r.respond(invalidArguments, "Invalid arguments")
		return headerSize
	case len(in) < p.Size():
		return 0
	}
	p = p[:p.Size()]
	r.Op, r.Quiet, r.Lookup, r.Close, r.Wire = c.op, c.quiet, c.lookup, c.loud == opcodeQuit, p
	if r.IsRepeatable = c.name == "get"; p.keySize() > 0 {
		r.Keys = append(r.Keys, p.Key())
	}
	switch {
	case r.Opcode >= opcodeSASLList && r.Opcode <= opcodeSASLStep:
		r.respond(unknownCommand, "ringproxy does not support SASL")
	case c.op == Refuse:
		r.respond(unknownCommand, "Unknown command")
	case c.op == Stats && len(r.Keys) > 0 && !isStatsGroup(r.Keys[0]):
		r.Op = Refuse
		r.respond(NotFound, "Not found")
	case c.op == Answer && c.quiet == Loud:
		r.respond(Success, "")
	case c.quiet != Loud:
		r.wire = AppendWithOpcode(r.wire, p, c.loud)
		r.Wire = r.wire
	}
	return len(p)
}

func (r *Request) respond(status Status, text string) {
	r.wire = AppendResponse(r.wire, r.Opcode, r.Opaque, status, "", text)
	r.Reply = r.wire
}

// fits is stricter than memcached about a body that it would leave unread.
func (c *binaryCommand) fits(p Packet) bool {
	extras := p.extrasSize() == c.extras || c.op == Flush && p.extrasSize() == 4
	key := c.op == Stats || (p.keySize() > 0) == (c.op == Forward)
	return extras && key && (c.value || p.bodySize() == int64(p.keySize()+p.extrasSize()))
}
