package memcached

import (
	"context"
	"encoding/binary"
	"errors"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The binary protocol is for the keys that no meta command can name: those that are not text,
// and are too long in base64.
const (
	opcodeGet    = 0x00
	opcodeSet    = 0x01
	opcodeAdd    = 0x02
	opcodeDelete = 0x04

	statusExists mcwire.Status = 0x02
)

const headerSize = 24

func nextPacket(in []byte) (int, error) { return (&mcwire.Scanner{Binary: true}).Scan(in) }

// binaryAsk returns nil for a response whose status says that there was nothing to do.
func (st *store) binaryAsk(ctx context.Context, shard *topology.Shard, opcode byte, extras []byte, key string, value []byte) (response mcwire.Packet, err error) {
	request := binary.BigEndian.AppendUint16([]byte{mcwire.RequestMagic, opcode}, uint16(len(key)))
	request = binary.BigEndian.AppendUint32(append(request, byte(len(extras)), 0, 0, 0), uint32(len(extras)+len(key)+len(value)))
	request = append(append(append(append(request, make([]byte, headerSize-len(request))...), extras...), key...), value...)
	err = st.stream(ctx, connKey{shard, true}, request, func(reply []byte) (bool, error) { response = reply; return false, nil })
	switch {
	case err != nil || response.Status() == mcwire.NotFound || response.Status() == statusExists:
		return nil, err
	case response.Status() != mcwire.Success:
		return nil, migrate.Refused("a binary request", string(response.Value()))
	}
	return response, nil
}

func (st *store) binaryGet(ctx context.Context, shard *topology.Shard, key string) (mcwire.Packet, error) {
	return st.binaryAsk(ctx, shard, opcodeGet, nil, key, nil)
}

// binaryRead takes the lifetime from a listing, since no binary request tells it.
func (st *store) binaryRead(ctx context.Context, shard *topology.Shard, key string) (*migrate.Copy, error) {
	item, err := st.binaryGet(ctx, shard, key)
	if item == nil {
		return nil, err
	}
	if len(item)-len(item.Value()) < headerSize+4 {
		return nil, errors.New("it answered a binary get without the item's flags")
	}
	ttl, err := st.listedTTL(ctx, shard, key, binary.BigEndian.Uint64(item[16:]))
	flags := binary.BigEndian.Uint32(item[headerSize:])
	return &migrate.Copy{Data: item.Value(), TTL: ttl, Attributes: []string{strconv.FormatUint(uint64(flags), 10)}}, err
}

func (st *store) binaryWrite(ctx context.Context, shard *topology.Shard, w migrate.Write) (existed bool, err error) {
	opcode := byte(opcodeAdd)
	if w.Replace {
		opcode = opcodeSet
	}
	flags, _ := strconv.ParseUint(w.Attributes[0], 10, 32)
	extras := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(flags)), uint32(exptime(w.TTL)))
	response, err := st.binaryAsk(ctx, shard, opcode, extras, w.Name, w.Data)
	return response == nil && err == nil, err
}

func (st *store) binaryDelete(ctx context.Context, shard *topology.Shard, key string) error {
	_, err := st.binaryAsk(ctx, shard, opcodeDelete, nil, key, nil)
	return err
}
