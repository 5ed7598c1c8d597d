package ring

import (
	"crypto/md5"
	"encoding/binary"
	"strconv"
)

const (
	ketamaPoints = 160 // for a shard of average weight
	// maxKetamaLabel is where twemproxy's buffer cuts a label off.
	maxKetamaLabel = 272
)

func newKetama(shards []Shard) *circle {
	total := 0
	for _, s := range shards {
		total += s.Weight
	}
	var points []point
	for owner, s := range shards {
		for i := range ketamaDigests(s.Weight, total, len(shards)) {
			label := s.Name + "-" + strconv.Itoa(i)
			digest := md5.Sum([]byte(label[:min(len(label), maxKetamaLabel)]))
			for at := 0; at < md5.Size; at += 4 {
				points = append(points, point{uint64(binary.LittleEndian.Uint32(digest[at:])), int32(owner)})
			}
		}
	}
	return circleOf(points, 1<<32, func(a, b int32) int { return twemproxyOrder(shards[a].Name, shards[b].Name) })
}

// ketamaDigests rounds to float32 after each step, as twemproxy and libmemcached do.
// Equal weights then give 39 in place of 40 for some numbers of shards, such as 25.
func ketamaDigests(weight, total, shards int) int {
	share := float32(float32(weight) / float32(total))
	return int(float32(float32(float32(share*ketamaPoints)/4) * float32(shards)))
}
