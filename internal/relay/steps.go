package relay

// A gated is a request that waits for the dial, or for the steps before it.
type gated struct {
	request []byte
	step    bool
}

// Verify sends a step without holding later requests back. If its check fails the
// link is closed.
func (l *Link) Verify(step Step) { l.Send(step.Request, stepReceiver{l, step.Check, false}, nil, 0) }

// Prepare sends steps, and holds later requests back until all have succeeded. If
// one fails the link is closed, and those requests are never sent.
func (l *Link) Prepare(steps ...Step) {
	if l.failure != nil {
		return
	}
	for _, step := range steps {
		l.gated = append(l.gated, gated{l.worker.Loop.Buffers.Copy(step.Request), true})
		l.expect(len(step.Request), stepReceiver{l, step.Check, true}, nil, 0)
	}
	l.openGate()
}

func (l *Link) openGate() {
	if l.conn == nil {
		return
	}
	for len(l.gated) > 0 && (l.gated[0].step || l.openSteps == 0) {
		if l.gated[0].step {
			l.openSteps++
		}
		l.conn.Queue(l.gated[0].request)
		l.worker.Loop.Buffers.Put(l.gated[0].request)
		l.gated = l.gated[1:]
	}
	if len(l.gated) == 0 {
		l.gated = nil
	}
	l.conn.Flush()
}

type stepReceiver struct {
	link  *Link
	check func(reply []byte) error
	gates bool
}

func (r stepReceiver) Receive(_ *Call, _ int, reply []byte, failure *Failure) {
	if failure != nil {
		return
	}
	if err := r.check(reply); err != nil {
		r.link.Close(err)
	} else if r.gates {
		r.link.openSteps--
		r.link.greeting = max(0, r.link.greeting-1)
		r.link.openGate()
	}
}
