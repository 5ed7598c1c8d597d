package memcached

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	crawlerRetry = 20 * time.Millisecond
	// maxListLine is above the length of any line of a listing.
	maxListLine = 1 << 10
)

// An answer is a reply's line and any data.
type answer struct {
	words []string
	data  string
}

// exchange pipelines commands, whose replies must start with wanted words.
func (st *store) exchange(ctx context.Context, shard *topology.Shard, commands []string, wanted ...string) ([]answer, error) {
	answers := make([]answer, len(commands))
	return answers, st.stream(ctx, shard, commands, wanted, func(i int, a answer) error { answers[i] = a; return nil })
}

// stream is exchange that hands over each answer as it comes. It starts again, once, if an
// idle connection has been closed.
func (st *store) stream(ctx context.Context, shard *topology.Shard, commands, wanted []string, take func(int, answer) error) (err error) {
	if len(commands) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	talk := func() error { return st.controls[shard].stream(commands, wanted, take) }
	if c := st.controls[shard]; c != nil {
		if c.within(ctx, talk) == nil {
			return nil
		}
		c.close()
	}
	if st.controls[shard], err = dialControl(ctx, shard.Target().Dial); err != nil {
		return err
	}
	if err = st.controls[shard].within(ctx, talk); err != nil {
		st.controls[shard].close()
	}
	return err
}

func (c *control) stream(commands, wanted []string, take func(int, answer) error) error {
	line, err := c.ask(strings.Join(commands, "\r\n"))
	for i := 0; err == nil; i++ {
		a := answer{words: strings.Fields(line)}
		if len(a.words) == 0 || !slices.Contains(wanted, a.words[0]) {
			return fmt.Errorf("it answered %.2s with: %.200q", commands[i], line)
		}
		if a.words[0] == "VA" && len(a.words) > 1 {
			size, _ := strconv.ParseUint(a.words[1], 10, 31)
			if a.data, err = c.readData(int(size)); err != nil {
				break
			}
		}
		if err = take(i, a); err != nil || i == len(commands)-1 {
			break
		}
		line, err = c.readLine()
	}
	return err
}

// readData allocates only for the bytes that arrive.
func (c *control) readData(size int) (string, error) {
	var data strings.Builder
	for data.Len() < size+2 {
		piece, err := c.in.Peek(min(size+2-data.Len(), c.in.Size()))
		if err != nil {
			return "", err
		}
		data.Write(piece)
		_, _ = c.in.Discard(len(piece)) // they are buffered
	}
	return data.String()[:size], nil
}

// list runs a command whose reply is lines with a prefix, and then END.
func (st *store) list(ctx context.Context, shard *topology.Shard, command, prefix string, visit func(rest string)) error {
	dialing, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	c, err := dialControl(dialing, shard.Target().Dial)
	if err != nil {
		return err
	}
	defer c.close()
	return c.within(ctx, func() error {
		_ = c.conn.SetDeadline(time.Now().Add(st.timeout)) // a closed connection fails below
		line, err := c.ask(command)
		// There is one crawler, which the server itself or another proxy may be using.
		for strings.HasPrefix(line, "BUSY") && pause.For(dialing, crawlerRetry) {
			line, err = c.ask(command)
		}
		for ; err == nil && line != "END"; line, err = c.readLine() {
			rest, ok := strings.CutPrefix(line, prefix)
			if !ok {
				return fmt.Errorf("it answered %s with: %.40q", command, line)
			}
			if visit(rest); c.in.Buffered() < maxListLine {
				_ = c.conn.SetDeadline(time.Now().Add(st.timeout))
			}
		}
		return err
	})
}
