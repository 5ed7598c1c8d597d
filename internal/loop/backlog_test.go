package loop

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestALentBufferIsReusedOnlyWhenAllHaveLetGo(t *testing.T) {
	var (
		spare Buffers
		in    backlog
		outs  [2]outbox
	)
	in.buf = spare.Copy(bytes.Repeat([]byte("x"), 256<<10))
	if in.lend(make([]byte, 128<<10)) != nil || in.lend(in.buf[:1000]) != nil {
		t.Fatal("it lent bytes that are not its own, or too few")
	}
	for i := range outs {
		part := in.bytes()[i*100<<10:][:100<<10]
		outs[i].keep(part, in.lend(part))
		outs[i].append(&spare, []byte("tail"))
	}
	in.discard(&spare, 200<<10)
	if rest := in.bytes(); len(rest) != 56<<10 || bytes.ContainsAny(rest, "tail") {
		t.Fatalf("%d bytes are left, starting %.9q", len(rest), rest)
	}
	for i := range outs {
		if spare.hasSpare(256 << 10) {
			t.Fatalf("it is spare while %d hold it", len(outs)-i)
		}
		outs[i].discard(&spare, outs[i].size)
	}
	if len(spare.free[classOf(256<<10)]) != 1 {
		t.Error("it has not come back once")
	}
}

func TestABacklogGrowsByWhatArrivesUntilItCanTrustALength(t *testing.T) {
	const declared = 40 << 20
	var spare Buffers
	in := backlog{expected: declared}
	moves := 0
	for len(in.buf) < declared {
		before, room := cap(in.buf), len(in.space(&spare))
		if cap(in.buf) != before && len(in.buf) > declared/maxTrust {
			moves++
		}
		if cap(in.buf) > max(scratchSize, (maxTrust+1)*len(in.buf)) || cap(in.buf) > declared+2*largeStep {
			t.Fatalf("it takes %d bytes when %d have arrived", cap(in.buf), len(in.buf))
		}
		in.buf = in.buf[:min(len(in.buf)+room, declared)]
	}
	if moves != 1 {
		t.Errorf("it has moved %d times since it could trust the length", moves)
	}
}

func TestALargeBufferIsReusedOnlyWhenAllHaveLetGo(t *testing.T) {
	const size = 300 << 20 // which no other test leaves idle
	var spare Buffers
	first := spare.Get(size)[:size]
	held := spare.Copy(first[100 : 2*MaxCopied])
	spare.Put(first)
	if &spare.Get(size)[:1][0] == &first[0] {
		t.Fatal("it is reused while a part is held")
	}
	if spare.Put(held); &spare.Get(size - 100)[:1][0] != &first[0] {
		t.Error("it is not reused")
	}
}

func TestAnOutboxFindsBytesAcrossItsChunks(t *testing.T) {
	var spare Buffers
	var out outbox
	text := make([]byte, 5*minChunk)
	_, _ = rand.NewChaCha8([32]byte{}).Read(text)
	for part := range slices.Chunk(text, 1000) {
		out.append(&spare, part)
	}
	out.discard(&spare, 10)
	text = text[10:]
	for at := range len(text) - 50 {
		if !out.hasAt(at, text[at:][:50]) || out.hasAt(at+1, text[at:][:50]) {
			t.Fatalf("it is wrong at %d", at)
		}
	}
	if out.hasAt(len(text)-1, append(text[len(text)-1:], 0)) {
		t.Error("it finds bytes beyond its end")
	}
}
