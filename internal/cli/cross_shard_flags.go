package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
)

// crossShardFlags are the settings that advise gives, for a pool that has no file.
type crossShardFlags struct {
	crossShard string
	pins       pinsFlag
}

func (f *crossShardFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.crossShard, "cross-shard", string(config.Refuse), "refuse or emulate commands whose keys are on several shards")
	cmd.Flags().Var(&f.pins, "pin", "keep keys on one shard, as prefix=bull: or db=2 or db=2,prefix=rq:; may be repeated")
}

func (f *crossShardFlags) applyTo(pool *config.Pool) {
	pool.CrossShard, pool.Pins = config.CrossShard(f.crossShard), f.pins
}

// A pinsFlag is every --pin.
type pinsFlag []config.Pin

func (*pinsFlag) Type() string { return "pin" }

func (*pinsFlag) String() string { return "" }

// Set takes a prefix to the end of the text, since it can hold any character.
func (f *pinsFlag) Set(text string) error {
	var pin config.Pin
	for rest := text; pin == (config.Pin{}) || rest != ""; {
		key, value, _ := strings.Cut(rest, "=")
		if key == "prefix" && value != "" {
			pin.Prefix = value
			break
		}
		value, rest, _ = strings.Cut(value, ",")
		switch db, err := strconv.Atoi(value); {
		case key == "db" && err == nil && pin.DB == nil:
			pin.DB = &db
		case key == "shard" && value != "" && pin.Shard == "":
			pin.Shard = value
		default:
			return errors.New("write prefix=TEXT or db=NUMBER, or both as in db=2,prefix=TEXT")
		}
	}
	if before, after, _ := strings.Cut(pin.Prefix, ","); strings.HasPrefix(after, "db=") || strings.HasPrefix(after, "shard=") || strings.HasPrefix(after, "prefix=") {
		return fmt.Errorf("prefix=%s must come last, and each pin needs its own --pin", before)
	}
	*f = append(*f, pin)
	return nil
}
