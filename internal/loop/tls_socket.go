package loop

import (
	"errors"
	"io"
	"os"
)

const (
	// maxRecord is the most plain text in a TLS record.
	maxRecord = 16 << 10
	// maxSealed is more than send ever leaves unsent. The rest would be answers to a peer's
	// requests for new keys.
	maxSealed = 4 * maxChunk
)

var errUnread = errors.New("tls: the peer asks for new keys and reads nothing")

// A tlsSocket stands between two Conns. It is the socket of the one that carries plain text, and the
// handler of the one that carries records, so TLS works on any driver.
type tlsSocket struct {
	*tlsSession
	plain, records *Conn
	// sealed is how much of the plain outbox is in records that have not all been written.
	sealed int
	atEOF  bool
}

// secure puts TLS between c and the Conn that it returns, which is to be given the socket.
func (c *Conn) secure(session *tlsSession) *Conn {
	if session == nil {
		return c
	}
	s := &tlsSocket{tlsSession: session, plain: c}
	s.records = &Conn{loop: c.loop, handler: s, traffic: &c.loop.records}
	s.transport.out, c.sock = s.records, s
	s.records.Resume() // the handshake may have read further than it needed
	return s.records
}

// Received decrypts all of in before it hands any on, since the plain Conn may use the same memory.
func (s *tlsSocket) Received(in []byte) int {
	if s.atEOF || s.plain.sock == nil {
		return len(in)
	}
	l := s.plain.loop
	if size := len(in) + 2*maxRecord; len(l.decrypted) < size {
		l.decrypted = make([]byte, max(size, scratchSize+2*maxRecord))
	}
	s.transport.in = in
	var n int
	var err error
	for more := 0; err == nil; n += more {
		if more, err = s.conn.Read(l.decrypted[n:]); n == len(l.decrypted) {
			err = io.ErrShortBuffer
		}
	}
	s.transport.in = nil
	s.plain.take(l.decrypted[:n])
	switch {
	case err != os.ErrDeadlineExceeded: //nolint:errorlint // straight from the transport
		s.Ended(err)
	case s.records.Unsent() > maxSealed:
		s.Ended(errUnread)
	}
	return len(in)
}

// Ended passes on only the first of the two ends of input: TLS's own, and the socket's.
func (s *tlsSocket) Ended(err error) {
	isEOF := errors.Is(err, io.EOF)
	if s.plain.sock != nil && (!isEOF || !s.atEOF) {
		s.atEOF = true
		s.plain.ended(err)
	}
}

func (s *tlsSocket) send() {
	if s.sealed > 0 {
		return
	}
	var pieces [maxPieces][]byte
	for _, piece := range s.plain.out.peek(pieces[:0]) {
		n, err := s.conn.Write(piece[:min(len(piece), maxChunk-s.sealed)])
		if s.sealed += n; err != nil {
			s.plain.sent(0, err)
		}
		if err != nil || s.sealed == maxChunk {
			return
		}
	}
}

// Wrote takes plain text for written only when its records are sure to have been.
func (s *tlsSocket) Wrote(int) {
	n := s.sealed - s.records.Unsent()
	if n <= 0 || s.plain.sock == nil {
		return
	}
	s.sealed -= n
	s.plain.sent(n, nil)
	if s.plain.tellSent(); s.sealed == 0 && s.plain.Unsent() > 0 {
		s.plain.flushNextTurn()
	}
}

func (s *tlsSocket) taken() int { return s.sealed }

func (s *tlsSocket) pause(paused bool) { s.records.SetPaused(paused) }

func (s *tlsSocket) endOutput() bool {
	_ = s.conn.CloseWrite() // which does nothing the second time
	return s.records.Unsent() == 0 && s.records.EndOutput()
}

// close tells the peer if it can, which would otherwise take the end for an attack.
func (s *tlsSocket) close(abort bool) {
	if abort || s.records.Unsent() > 0 {
		s.records.close(abort)
		return
	}
	_ = s.conn.CloseWrite()
	s.records.closesAfterFlush = true
	s.records.Flush()
}

func (s *tlsSocket) canDetach() bool {
	return s.records.CanDetach() && (s.records.Unsent() == 0 || s.sealed > 0)
}

func (s *tlsSocket) detach() Detached {
	d := s.records.Detach()
	d.tls, s.transport.out = s.tlsSession, nil
	return d
}
