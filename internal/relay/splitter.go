package relay

import "iter"

// A Splitter groups a request's keys by the numbers of their places, in time linear in their number. It is
// scratch space for one request at a time.
type Splitter struct {
	Pieces []Piece
	// Order gives, for each key, the index of its piece.
	Order []int32

	pieceOf []int32 // by place: the index of its piece, plus one
	next    []int32 // by key: the next key of the same piece
}

// A Piece is the keys of one place.
type Piece struct {
	Place, Keys int
	first, last int32
}

// maxIdleKeys is the most keys that a Splitter keeps room for.
const maxIdleKeys = 64 << 10

// Reset starts a request for a pool with so many places.
func (s *Splitter) Reset(places int) {
	if len(s.pieceOf) != places || cap(s.Order) > maxIdleKeys {
		*s = Splitter{pieceOf: make([]int32, places)}
	}
	for _, p := range s.Pieces {
		s.pieceOf[p.Place] = 0
	}
	s.Pieces, s.Order, s.next = s.Pieces[:0], s.Order[:0], s.next[:0]
}

// Add says which place the next key has.
func (s *Splitter) Add(place int) {
	key := int32(len(s.Order))
	if s.pieceOf[place] == 0 {
		s.Pieces = append(s.Pieces, Piece{Place: place, first: key, last: key})
		s.pieceOf[place] = int32(len(s.Pieces))
	}
	i := s.pieceOf[place] - 1
	s.Order, s.next = append(s.Order, i), append(s.next, 0)
	p := &s.Pieces[i]
	s.next[p.last], p.last = key, key
	p.Keys++
}

// KeysOf yields the numbers of a piece's keys, in order.
func (s *Splitter) KeysOf(p Piece) iter.Seq[int] {
	return func(yield func(int) bool) {
		for key, left := p.first, p.Keys; left > 0 && yield(int(key)); left-- {
			key = s.next[key]
		}
	}
}
