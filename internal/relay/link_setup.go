package relay

import "errors"

// A delayed request waits for the dial, or for the steps before it.
type delayed struct {
	request []byte
	step    bool
	late    func() []byte // see Step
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
		l.delayed = append(l.delayed, delayed{l.worker.Loop.Buffers.Copy(step.Request), true, step.Late})
		l.expect(len(step.Request), stepReceiver{l, step.Check, true}, nil, 0)
	}
	l.sendDelayed()
}

// Continue says that a late step is ready.
func (l *Link) Continue() {
	if l.failure == nil {
		l.sendDelayed()
	}
}

func (l *Link) sendDelayed() {
	if l.conn == nil {
		return
	}
	for len(l.delayed) > 0 && (l.delayed[0].step || l.openSteps == 0) {
		if late := l.delayed[0].late; late != nil {
			request := late()
			if request == nil {
				break
			}
			l.conn.Queue(request)
		}
		if l.delayed[0].step {
			l.openSteps++
		}
		l.conn.Queue(l.delayed[0].request)
		l.worker.Loop.Buffers.Put(l.delayed[0].request)
		l.delayed = l.delayed[1:]
	}
	if len(l.delayed) == 0 {
		l.delayed = nil
	}
	l.conn.Flush()
}

type stepReceiver struct {
	link   *Link
	check  func(reply []byte) error
	delays bool
}

func (r stepReceiver) Receive(_ *Call, _ int, reply []byte, failure *Failure) {
	if failure != nil {
		return
	}
	err := r.check(reply)
	if again, ok := errors.AsType[Recheck](err); ok {
		r.link.beginRecheck(again.Step)
	} else if err != nil {
		r.link.Close(err)
	} else if r.delays {
		r.link.openSteps--
		r.link.noteStep()
		r.link.sendDelayed()
	}
}

func (l *Link) noteStep() {
	if l.greeting == 1 {
		l.worker.sent++
		l.readyAt = l.worker.sent
	}
	l.greeting = max(0, l.greeting-1)
}
