package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// firstDissent returns the first part whose reply is not that of part 0, or -1.
func (f *fanout) firstDissent() int {
	return slices.IndexFunc(f.parts, func(p part) bool { return !slices.Equal(p.reply, f.parts[0].reply) })
}

// mergeSame passes on the reply that every part gave.
func (f *fanout) mergeSame() {
	if i := f.firstDissent(); i >= 0 {
		f.unexpected(f.parts[i])
	} else {
		f.call.Finish(f.parts[0].reply)
	}
}

func (f *fanout) mergeSum() { f.mergeInts(func(a, b int64) int64 { return a + b }) }

func (f *fanout) mergeLowest() { f.mergeInts(func(a, b int64) int64 { return min(a, b) }) }

func (f *fanout) mergeInts(combine func(a, b int64) int64) {
	var total int64
	for i, p := range f.parts {
		n, ok := p.reply.Int()
		if !ok {
			f.unexpected(p)
			return
		}
		if i > 0 {
			n = combine(total, n)
		}
		total = n
	}
	f.w.finish(f.call, resp.AppendInt(f.w.out, total))
}

// mergeColumns merges lists of one length, combining the integers at each position.
func (f *fanout) mergeColumns(combine func(a, b int64) int64) {
	length, _ := f.parts[0].reply.Items()
	for i, p := range f.parts {
		var n int
		if n, f.parts[i].rest = p.reply.Items(); n != length || p.reply.Kind() != '*' {
			f.unexpected(p)
			return
		}
	}
	out := resp.AppendArray(f.w.out, length)
	for range length {
		var item resp.Value
		var total int64
		for i := range f.parts {
			item, f.parts[i].rest = resp.Next(f.parts[i].rest)
			if n, _ := item.Int(); i == 0 {
				total = n
			} else {
				total = combine(total, n)
			}
		}
		if item.Kind() == ':' {
			out = resp.AppendInt(out, total)
		} else {
			out = append(out, item...)
		}
	}
	f.w.finish(f.call, out)
}

func (f *fanout) mergeLists() {
	total := 0
	for i, p := range f.parts {
		if p.reply.Kind() != '*' {
			f.unexpected(p)
			return
		}
		n, items := p.reply.Items()
		total, f.parts[i].rest = total+n, items
	}
	out := resp.AppendArray(f.w.out, total)
	for _, p := range f.parts {
		out = append(out, p.rest...)
	}
	f.w.finish(f.call, out)
}
