package relay

import "bytes"

// A Recheck is the error of a step that was to show that the link's replies are in step with its
// requests, and could not tell. Its own step is then sent, and later replies are held back until that
// has passed. A surplus reply would put another in its place.
type Recheck struct{ Step Step }

func (Recheck) Error() string { return "its replies may be out of step" }

type recheck struct {
	check   func(reply []byte) error
	awaited int // replies, up to and including the step's
	frames  []heldFrame
}

type heldFrame struct {
	frame []byte
	kind  FrameKind
}

func (l *Link) beginRecheck(step Step) {
	if l.isReplaying { // the last one has covered this
		return
	}
	l.Verify(Step{Request: step.Request, Check: func([]byte) error { return nil }})
	if l.failure == nil {
		l.recheck = &recheck{check: step.Check, awaited: l.pending.len()}
	}
}

func (l *Link) holdBack(frame []byte, kind FrameKind) {
	r := l.recheck
	if r.frames = append(r.frames, heldFrame{bytes.Clone(frame), kind}); kind != Push {
		r.awaited--
	}
	if r.awaited > 0 {
		return
	}
	if err := r.check(frame); err != nil {
		l.Close(err)
	}
	l.recheck, l.isReplaying = nil, true
	for i := 0; i < len(r.frames) && l.failure == nil; i++ {
		l.take(r.frames[i].frame, r.frames[i].kind)
	}
	l.isReplaying = false
}
