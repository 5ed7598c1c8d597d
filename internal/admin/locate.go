package admin

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/hotkeys"
)

// A location is what /api/locate gives. Its JSON is a stable interface.
type location struct {
	hotkeys.Name
	Addr       string `json:"addr"`
	Up         bool   `json:"up"`
	MovingFrom string `json:"moving_from,omitempty"`
	Slot       *int   `json:"slot,omitempty"`
}

func (s *Server) locate(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	layout := s.source.Layout(query.Get("pool"))
	db, err := strconv.Atoi(cmp.Or(query.Get("db"), "0"))
	switch {
	case layout == nil:
		http.Error(w, "pool must name one of the pools in /api/status", http.StatusNotFound)
		return
	case !query.Has("key") || err != nil || db < 0:
		http.Error(w, "give key, and db as a number if it is not 0", http.StatusBadRequest)
		return
	}
	key := []byte(query.Get("key"))
	shard := layout.Owner(db, key)
	answer := location{Name: hotkeys.Name{Key: hotkeys.Printable(key), DB: db, Shard: shard.Name}, Addr: shard.Target().Address, Up: shard.Up()}
	if slot, ok := layout.Place(db, key).Slot(); ok {
		answer.Slot = &slot
	}
	if layout.Plan().From != "" && layout.Moves(db, key) {
		from, _ := layout.Route(db, key)
		answer.MovingFrom = from.Name
	}
	writeJSON(w, answer)
}
