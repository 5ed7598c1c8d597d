package relay

import (
	"strings"
	"testing"
)

// withLargeReader returns a client that has just had a large reply, and the link that it came by.
func (r *rig) withLargeReader(large string) (reader, usual *peer) {
	usual, reader = r.connected(), r.client()
	reader.send("to a big")
	usual.answer("big", large)
	reader.expect(large)
	return reader, usual
}

func TestLargeValuesTakeALinkOfTheirOwnOnceItIsReady(t *testing.T) {
	r, large := start(t), strings.Repeat("v", 2*minLarge)
	reader, usual := r.withLargeReader(large)
	reader.send("to a early")
	usual.expect("early")
	second := r.link("a")
	r.letTurn(2)
	reader.send("to a behind")
	usual.expect("behind")
	usual.send("1", "2")
	reader.expect("1", "2")

	// By its client, by its text, and by its own size.
	reader.send("to a next")
	second.expect("next")
	r.client().send("to a big")
	second.expect("big")
	r.client().send("to a " + large)
	second.expect(large)

	other := r.client()
	other.send("to a small")
	usual.answer("small", "passes")
	other.expect("passes")
}

func TestNothingFailsIfAShardRefusesTheLinkForLargeValues(t *testing.T) {
	r := start(t)
	reader, usual := r.withLargeReader(strings.Repeat("v", 2*minLarge))
	for i := range 2 {
		reader.send("to a big")
		usual.answer("big", "served")
		if reader.expect("served"); i == 0 {
			refused := r.dialled("a")
			refused.answer("hello", "no")
			refused.expectClosed()
		}
	}
	reader.ask("lease a", "ok")
}
