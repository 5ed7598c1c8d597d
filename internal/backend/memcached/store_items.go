package memcached

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxRelativeTTL is the longest lifetime that memcached takes in seconds from now.
const maxRelativeTTL = 30 * 24 * 60 * 60

// An item's attributes are its flags, and then those of these that it has.
const (
	stale     = "X"
	tokenSent = "Z"
)

// Sizes asks with me, which unlike mg counts as no use and takes no recache token. It would
// quote a key that is not text as it is, so those are read.
func (st *store) Sizes(ctx context.Context, shard *topology.Shard, _ int, keys []string) ([]int64, error) {
	p, sizes := pipelineFor(len(keys), 0), make([]int64, len(keys))
	for i, key := range keys {
		if isTextKey(key) {
			p.meta("me", key, "")
			continue
		}
		var err error
		if sizes[i], err = st.sizeByReading(ctx, shard, key); err != nil {
			return nil, err
		}
	}
	answers, err := st.exchange(ctx, shard, p, "ME", "EN")
	for i := 0; err == nil && i < len(keys); i++ {
		if isTextKey(keys[i]) {
			if answers[0].code == "ME" {
				sizes[i] = max(answers[0].number("size="), 1)
			}
			answers = answers[1:]
		}
	}
	return sizes, aboutKeys(err)
}

// sizeByReading uses the binary protocol, which a server may lack, only if no other can name the key.
func (st *store) sizeByReading(ctx context.Context, shard *topology.Shard, key string) (int64, error) {
	if !isMetaKey(key) {
		item, err := st.binaryGet(ctx, shard, key)
		return int64(len(item)), err
	}
	copies, err := st.Read(ctx, shard, 0, []string{key})
	if err != nil || copies[0] == nil {
		return 0, err
	}
	return int64(len(key) + len(copies[0].Data)), nil
}

func (st *store) Present(ctx context.Context, shard *topology.Shard, db int, keys []string, lock string) ([]bool, string, error) {
	sizes, err := st.Sizes(ctx, shard, db, keys)
	if err != nil {
		return nil, "", err
	}
	present := make([]bool, len(keys))
	for i, size := range sizes {
		present[i] = size > 0
	}
	if !slices.Contains(present, false) {
		return present, "", nil
	}
	token, err := st.get(ctx, shard, lock)
	return present, string(token.data), err
}

func (st *store) Read(ctx context.Context, shard *topology.Shard, _ int, keys []string) (copies []*migrate.Copy, err error) {
	p, copies := pipelineFor(len(keys), 0), make([]*migrate.Copy, len(keys))
	for i, key := range keys {
		if isMetaKey(key) {
			p.meta("mg", key, "v f t u")
		} else if copies[i], err = st.binaryRead(ctx, shard, key); err != nil {
			return nil, err
		}
	}
	answers, err := st.exchange(ctx, shard, p, "VA", "EN")
	if err != nil {
		return nil, aboutKeys(err)
	}
	giveBack := new(pipeline)
	for i, key := range keys {
		if !isMetaKey(key) {
			continue
		}
		a := answers[0]
		if answers = answers[1:]; a.code == "VA" {
			copies[i] = copyOf(a)
		}
		if _, won := a.flag("W"); won { // reading a stale item takes its recache token
			giveBack.meta("md", key, "I")
		}
	}
	_, err = st.exchange(ctx, shard, giveBack, "HD", "NF")
	return copies, aboutKeys(err)
}

func copyOf(a answer) *migrate.Copy {
	flags, _ := a.flag("f")
	item := &migrate.Copy{Data: a.data, Attributes: []string{string(flags)}}
	if left := a.number("t"); left >= 0 {
		item.TTL = max(left, 1) * 1000
	}
	for _, state := range []string{stale, tokenSent} {
		if _, ok := a.flag(state); ok {
			item.Attributes = append(item.Attributes, state)
		}
	}
	return item
}

// Digest takes in the item's flags.
func (st *store) Digest(ctx context.Context, shard *topology.Shard, key topology.Key) (*migrate.Copy, error) {
	found, err := st.Read(ctx, shard, key.DB, []string{key.Name})
	if err != nil || found[0] == nil {
		return nil, err
	}
	sum := sha256.Sum256(append(fmt.Appendf(nil, "%q", found[0].Attributes), found[0].Data...))
	return &migrate.Copy{Data: sum[:], TTL: found[0].TTL}, nil
}

// exptime turns a Copy's lifetime into what a set takes.
func exptime(ttl int64) int64 {
	if seconds := ttl / 1000; seconds <= maxRelativeTTL {
		return seconds
	}
	return min(time.Now().Unix()+ttl/1000, math.MaxInt32)
}

// Write looks at the lock just before it writes, since memcached cannot do both at once.
func (st *store) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) (existed []bool, err error) {
	if err := st.checkLock(ctx, shard, lock); err != nil {
		return nil, err
	}
	p, existed := pipelineFor(len(writes), migrate.DataBytes(writes)), make([]bool, len(writes))
	for i, w := range writes {
		mode := " ME"
		if w.Replace {
			mode = ""
		}
		if isMetaKey(w.Name) {
			p.set(w.Name, w.Data, "F"+w.Attributes[0]+" T"+strconv.FormatInt(exptime(w.TTL), 10)+mode)
		} else if existed[i], err = st.binaryWrite(ctx, shard, w); err != nil {
			return nil, err
		}
	}
	answers, err := st.exchange(ctx, shard, p, "HD", "NS")
	if err != nil {
		return nil, aboutKeys(err)
	}
	states := new(pipeline)
	for i, w := range writes {
		if !isMetaKey(w.Name) {
			continue
		}
		if existed[i], answers = answers[0].code == "NS", answers[1:]; existed[i] {
			continue
		}
		if slices.Contains(w.Attributes, stale) {
			states.meta("md", w.Name, "I")
		}
		// Any read takes a stale item's token, and R that of one which expires before a time.
		if slices.Contains(w.Attributes, tokenSent) {
			states.meta("mg", w.Name, "u T60 R"+strconv.Itoa(maxRelativeTTL))
			states.meta("mg", w.Name, "u T"+strconv.FormatInt(exptime(w.TTL), 10))
		}
	}
	_, err = st.exchange(ctx, shard, states, "HD", "NF", "EN")
	return existed, aboutKeys(err)
}

// Replicate has no replicas to wait for.
func (st *store) Replicate(context.Context, *topology.Shard, int, time.Duration) (int, error) {
	return 0, nil
}

func (st *store) Delete(ctx context.Context, shard *topology.Shard, lock migrate.Lock, _ int, keys []string) error {
	if err := st.checkLock(ctx, shard, lock); err != nil {
		return err
	}
	return st.delete(ctx, shard, keys)
}

func (st *store) delete(ctx context.Context, shard *topology.Shard, keys []string) error {
	p := pipelineFor(len(keys), 0)
	for _, key := range keys {
		if isMetaKey(key) {
			p.meta("md", key, "")
		} else if err := st.binaryDelete(ctx, shard, key); err != nil {
			return err
		}
	}
	_, err := st.exchange(ctx, shard, p, "HD", "NF")
	return aboutKeys(err)
}

func (st *store) Plant(ctx context.Context, shard *topology.Shard, key topology.Key) error {
	_, err := st.exchange(ctx, shard, new(pipeline).set(key.Name, []byte("trial"), "T60"), "HD")
	return err
}
