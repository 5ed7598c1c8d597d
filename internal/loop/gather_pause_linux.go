package loop

import "time"

const (
	// minReady is the sockets per turn from which a pause is likely to gather more.
	minReady = 2.5
	// fullTurn is the sockets in a turn after which none is needed.
	fullTurn = 8
	// minCycle is the time between a socket's reads from which a pause adds little to it.
	minCycle = 700 * time.Microsecond
)

// A gatherPause decides whether a loop should pause after a small turn before it listens for
// more, as a network card holds back interrupts. Under a heavy load from many clients, being
// woken for each request costs the loop and whoever wakes it more than the request does.
//
// Its fields are moving averages.
type gatherPause struct {
	ready float64       // sockets in a turn
	cycle time.Duration // between two reads of one socket
}

func (l *gatherPause) noteTurn(ready int) { l.ready += (float64(ready) - l.ready) / 16 }

func (l *gatherPause) noteRead(since time.Duration) {
	l.cycle += (min(since, 4*minCycle) - l.cycle) / 64
}

func (l *gatherPause) pays() bool { return l.ready > minReady && l.cycle > minCycle }
