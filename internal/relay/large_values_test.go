package relay

import (
	"strings"
	"testing"
)

func TestLargeValuesTakeALinkOfTheirOwn(t *testing.T) {
	r, large := start(t), strings.Repeat("v", 2*minLarge)
	usual, reader, other := r.connected(), r.client(), r.client()
	reader.send("to a big")
	usual.answer("big", large)
	reader.expect(large)

	// By its client, by its text, and by its own size.
	reader.send("to a next")
	second := r.link("a")
	second.expect("next")
	r.client().send("to a big")
	second.expect("big")
	r.client().send("to a " + large)
	second.expect(large)

	other.send("to a small")
	usual.answer("small", "passes")
	other.expect("passes")
}

func TestAClientChangesLinkOnlyWithNothingInFlight(t *testing.T) {
	r, large := start(t), strings.Repeat("v", 2*minLarge)
	usual, c := r.connected(), r.client()
	c.send("to a big", "to a write")
	usual.expect("big", "write")
	usual.send(large)
	c.expect(large)
	c.send("to a big")
	usual.expect("big")
}
