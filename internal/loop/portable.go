package loop

import (
	"net"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
)

// portable is the driver for any system: netSockets do the I/O and post the results.
type portable struct {
	woken pause.Signal
	timer *time.Timer
}

func newPortable() *portable {
	return &portable{woken: pause.NewSignal(), timer: time.NewTimer(time.Hour)}
}

func (p *portable) wait(timeout time.Duration, _ bool) {
	if timeout < 0 {
		<-p.woken
		return
	}
	p.timer.Reset(timeout)
	select {
	case <-p.woken:
	case <-p.timer.C:
	}
}

func (p *portable) wake()          { p.woken.Send() }
func (p *portable) dispatch()      {}
func (p *portable) finishSends()   {}
func (p *portable) driver() Driver { return Portable }
func (p *portable) close()         { p.timer.Stop() }

func (p *portable) attach(raw RawConn, c *Conn) (socket, error) { return newNetSocket(raw.nc, c), nil }

func (p *portable) listen(_ *Loop, nl net.Listener, h Acceptor) Listener {
	return newNetListener(nl, h)
}
