package relay

const (
	blockCalls = 16
	// blockReplies is the room that a block's small replies share.
	blockReplies   = 2 << 10
	maxSpareBlocks = 1 << 10
)

// A callBlock is memory for some of one client's calls, and for the replies that those park. A
// pipeline's calls then lie in their order, which saves a tenth of its time in cache misses.
type callBlock struct {
	next    *callBlock
	replies []byte
	calls   [blockCalls]Call
}

// callBlocks are one client's. It has none while it has no call.
type callBlocks struct {
	first, last *callBlock
	oldest      int // that call's place in the first
}

// add is given the number of calls that there are.
func (b *callBlocks) add(w *Worker, calls int) *Call {
	at := uint(b.oldest+calls) % blockCalls
	if at == 0 {
		b.grow(w)
	}
	call := &b.last.calls[at]
	call.block = b.last
	return call
}

func (b *callBlocks) grow(w *Worker) {
	var block *callBlock
	if last := len(w.spareBlocks) - 1; last >= 0 {
		block, w.spareBlocks = w.spareBlocks[last], w.spareBlocks[:last]
	} else {
		block = new(callBlock)
	}
	if b.last == nil {
		b.first = block
	} else {
		b.last.next = block
	}
	b.last = block
}

// removeOldest is given the number of calls that are left.
func (b *callBlocks) removeOldest(w *Worker, calls int) {
	if b.oldest++; b.oldest < blockCalls && calls > 0 {
		return
	}
	block := b.first
	if b.first, b.oldest = block.next, 0; b.first == nil {
		b.last = nil
	}
	w.Loop.Buffers.Put(block.replies)
	if block.next, block.replies = nil, nil; len(w.spareBlocks) < maxSpareBlocks {
		w.spareBlocks = append(w.spareBlocks, block)
	}
}

// park keeps a copy of the reply until the calls before this one have finished.
func (call *Call) park(reply []byte) {
	block, spare := call.block, &call.client.worker.Loop.Buffers
	if call.ownsReply = len(block.replies)+len(reply) > blockReplies; call.ownsReply {
		call.reply = spare.Copy(reply)
		return
	}
	if block.replies == nil {
		block.replies = spare.Get(blockReplies)
	}
	block.replies = append(block.replies, reply...)
	call.reply = block.replies[len(block.replies)-len(reply):]
}

func (call *Call) unpark() {
	if call.ownsReply {
		call.client.worker.Loop.Buffers.Put(call.reply)
	}
	call.reply, call.ownsReply = nil, false
}
