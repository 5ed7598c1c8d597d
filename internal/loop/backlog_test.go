package loop

import (
	"bytes"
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
