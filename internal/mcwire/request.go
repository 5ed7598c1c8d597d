// Package mcwire frames memcached's text, meta and binary protocols. It does no I/O
// and knows no shards.
//
// A parsed request comes with a wire form that memcached is sure to frame the same
// way and to answer exactly once: it is checked as memcached would check it, and
// its quiet modes are taken out, for the proxy to apply to the reply.
package mcwire

const (
	maxKey = 250
	// MaxLine is the longest line that memcached takes, other than for get and gets.
	MaxLine = 2048
	// maxScratch is the most memory that a Request keeps for the next.
	maxScratch = 64 << 10
)

// An Op is what a request needs done.
type Op uint8

// The operations.
const (
	// Refuse is for a request that is answered with Request.Reply.
	Refuse Op = iota
	// Answer is likewise, for one that is in order.
	Answer
	// Forward is for a request with one key.
	Forward
	// Retrieve is a text get, gets, gat or gats.
	Retrieve
	Flush
	Stats
	// List is lru_crawler's metadump or mgdump.
	List
	Version
	// HTTP is a line of that protocol.
	HTTP
)

// A Quiet says which replies the client does not want.
type Quiet uint8

// The quiet modes.
const (
	Loud Quiet = iota
	Silent
	SkipMiss
	SkipSuccess
)

// A Request is one parsed command. Its slices point into the parser's input or into
// the Request, and are valid until either is reused.
type Request struct {
	Op Op
	// Name is from a fixed set, and empty for an unknown command.
	Name string
	// Keys are as they should be hashed. Stats has its arguments here, and List its form.
	Keys [][]byte
	// Wire is what to send. For Retrieve it is only the words before the keys.
	Wire  []byte
	Reply []byte
	Quiet Quiet
	// Lookup marks a read that is a hit or a miss.
	Lookup bool
	// IsRepeatable marks a read that changes nothing, and whose reply depends only on the item. But see
	// AppendWithoutWin.
	IsRepeatable bool
	// Close says that the connection ends after this request.
	Close bool
	// Echoes says that the reply may quote a key that has a line end in it.
	Echoes bool
	// Opcode and Opaque are a binary request's.
	Opcode byte
	Opaque uint32

	words         [][]byte
	wire, decoded []byte
}

func (r *Request) reset() {
	if cap(r.wire) > maxScratch || cap(r.words) > 1024 {
		*r = Request{} // a long wire form may have been kept by whoever sent it on
	}
	*r = Request{Keys: r.Keys[:0], words: r.words[:0], wire: r.wire[:0], decoded: r.decoded[:0]}
}

// Release lets go of the input.
func (r *Request) Release() {
	clear(r.words)
	clear(r.Keys)
	r.reset()
}
