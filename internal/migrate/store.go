package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// OwnKeyPrefix starts the keys that the proxy keeps on the shards for itself.
const OwnKeyPrefix = topology.MigrationPrefix

// LastDB stands for a shard's last database, where its locks and conflicts are.
const LastDB = -1

// Errors that a Store's are matched against.
var (
	// ErrFull is a shard's refusal of a write for want of memory.
	ErrFull = errors.New("it is full")
	// ErrRefused is an error reply that may be about just one of the users' keys.
	ErrRefused = errors.New("it refused")
	// ErrLacking says that a server has no such command. It is ErrRefused too.
	ErrLacking = fmt.Errorf("%w", ErrRefused)
	// ErrUnreadable is a shard's refusal of another's dump. It is ErrRefused too.
	ErrUnreadable = fmt.Errorf("%w", ErrRefused)
	// ErrUnstaged says that a write's staged copy is not there.
	ErrUnstaged = errors.New("the copy that was staged on it has gone")
	// ErrLockLost says that nothing was done, since the lock had expired or been taken.
	ErrLockLost = errors.New("the move outlasted its lock")
)

// Refused is a Store's error for a shard's reply to a command.
func Refused(command, reply string) error {
	return fmt.Errorf("%w %s: %.200s", ErrRefused, command, reply)
}

// A Store is one protocol's way of working on shards. One goroutine uses it at a time.
//
// It keeps one connection to each shard and repeats nothing. So a run of calls in which none
// fails has reached one process, the one that Inspect has described. A Cluster is one shard to its
// callers, and one process for as long as it has the same masters.
type Store interface {
	Servers
	Keys
	Locks
	Close()
}

// Servers is the part of a Store that asks about a shard as a whole.
type Servers interface {
	// IsCache says that a miss is a safe answer, and that a restart leaves nothing behind.
	IsCache() bool
	// Inspect fails unless the server is a master that has loaded its data.
	Inspect(ctx context.Context, shard *topology.Shard) (Server, error)
	// Identify returns what tells this server from any other.
	Identify(ctx context.Context, shard *topology.Shard) (string, error)
	// Proxies returns the names of the proxies that are using the shards.
	Proxies(ctx context.Context, shards []*topology.Shard) ([]string, error)
	// Disconnect closes those connections to the shard whose names are to be shut out.
	Disconnect(ctx context.Context, shard *topology.Shard, shutOut func(linkName string) bool) error
	// Notes returns what SetNote has left on the shard. A note is not among the users' keys.
	Notes(ctx context.Context, shard *topology.Shard) (map[Note]string, error)
	// SetNote removes the note if text is empty.
	SetNote(ctx context.Context, shard *topology.Shard, note Note, text string) error
}

// Keys is the part of a Store that lists, reads and writes. Its changes need a lock that is
// held at the moment when the shard makes them.
type Keys interface {
	// Databases counts the keys in each database that has any.
	Databases(ctx context.Context, shard *topology.Shard) (map[int]int64, error)
	// Scan visits every key that a database has throughout and whose name starts with prefix.
	Scan(ctx context.Context, shard *topology.Shard, db int, prefix string, visit func(keys []string) error) error
	// Present reports which of the keys the shard may have, and then reads a lock's token.
	Present(ctx context.Context, shard *topology.Shard, db int, keys []string, lock string) (present []bool, token string, err error)
	// Sizes estimates each key's bytes, and gives 0 for one that is missing.
	Sizes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]int64, error)
	// Read gives nil for a key that is missing.
	Read(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*Copy, error)
	// Digest is Read whose Data is short, and equal on any two shards only if the keys hold the same.
	Digest(ctx context.Context, shard *topology.Shard, key topology.Key) (*Copy, error)
	// Write reports which of the writes did nothing since their keys existed.
	Write(ctx context.Context, shard *topology.Shard, lock Lock, writes []Write) (existed []bool, err error)
	// Replicate counts the replicas that have all of this Store's writes. It waits until
	// there are as many as wanted, or for the time given.
	Replicate(ctx context.Context, shard *topology.Shard, want int, wait time.Duration) (int, error)
	Delete(ctx context.Context, shard *topology.Shard, lock Lock, db int, keys []string) error
	// Plant makes a small key that lasts a minute, even on a shard that is full.
	Plant(ctx context.Context, shard *topology.Shard, key topology.Key) error
}

// Locks is the part of a Store that keeps locks, even on a shard that is full.
type Locks interface {
	Lock(ctx context.Context, shard *topology.Shard, lock Lock, when When) (bool, error)
	// Unlock removes those of the named locks whose tokens start with prefix.
	Unlock(ctx context.Context, shard *topology.Shard, prefix string, names ...string) error
}

// Staging is what a Store also has if it has more ways than one. A staged copy is a key in LastDB
// that no client can see, and that expires unless a Write gives it its real name. So it needs no lock.
type Staging interface {
	// Lifetimes is Read with no Data.
	Lifetimes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*Copy, error)
	// ReadByType is Read whose copies any server can take.
	ReadByType(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*Copy, error)
	// Send has one shard stage copies of its keys on another, under the names given.
	Send(ctx context.Context, from, to *topology.Shard, db int, keys, staged []string) error
	// ReadPiece starts at an empty cursor, and returns one with the last piece. A missing key has no piece.
	ReadPiece(ctx context.Context, shard *topology.Shard, key topology.Key, cursor string) (piece []byte, next string, err error)
	// WritePiece adds to a staged copy. Unless the piece is the first, that must still be there.
	WritePiece(ctx context.Context, shard *topology.Shard, staged string, piece []byte, isFirst bool) error
	Unstage(ctx context.Context, shard *topology.Shard, staged []string) error
}

// Scripting is what a Store also has if its servers run scripts.
type Scripting interface {
	// Track calls changed, on any goroutine, with the name of each key that is written from
	// now on. If end returns nil, it has missed none of those written before end was called.
	Track(ctx context.Context, shard *topology.Shard, changed func(key string)) (end func(context.Context) error, err error)
	// Libraries returns the code of the users' function libraries, by name.
	Libraries(ctx context.Context, shard *topology.Shard) (map[string]string, error)
	// SetLibrary removes the library if code is empty.
	SetLibrary(ctx context.Context, shard *topology.Shard, name, code string) error
}

// A Server is what stands at a shard's address.
type Server struct {
	// Run changes whenever the data may have gone back in time: at a restart or a failover.
	Run string
	// Replicas counts those that follow it now.
	Replicas int
}

// A Note is the name of a text that is kept on each shard.
type Note string

// The notes.
const (
	RecordNote Note = "record" // a Record
	MarkNote   Note = "marker" // a topology.Mark
)

// Library is the function library that holds a note on Redis.
func (n Note) Library() string {
	if n == MarkNote {
		return topology.MarkLibrary
	}
	return topology.RecordLibrary
}

// proxyName matches the names of probes, and of the links of a fleet of any release.
var proxyName = regexp.MustCompile(`^ringproxy-(probe-[0-9a-f]*|[0-9a-f]{8})-[A-Z2-7]{12}$`)

// IsProxyName reports whether a connection's name is that of a proxy.
func IsProxyName(name string) bool { return proxyName.MatchString(name) }

// A Copy is a key as one shard has it.
type Copy struct {
	Data []byte
	// TTL is 0 for ever, and otherwise in milliseconds: Redis has lifetimes that no Duration holds.
	TTL int64
	// Attributes are whatever else the Store needs in order to write it again.
	Attributes []string
	// IsByType says that Data is from ReadByType.
	IsByType bool
	// Staged, if it is set, is the key in the target's LastDB that has the data.
	Staged string
}

// KeepTTL is the TTL of a staged copy that has the right one already.
const KeepTTL = -1

// A Write adds a key, unless it exists.
type Write struct {
	topology.Key
	*Copy
	// Replace overwrites a key that exists.
	Replace bool
	// KeepAs, if it is set, is the name in LastDB that a key that exists is given first.
	KeepAs string
}

// DataBytes sums the writes' data.
func DataBytes(writes []Write) (n int) {
	for _, w := range writes {
		n += len(w.Data)
	}
	return n
}

// A Lock is a key in LastDB that expires by itself.
type Lock struct {
	Name, Token string
	TTL         time.Duration
}

// When says on what condition a lock is taken.
type When string

// The conditions.
const (
	IfFree When = "free"
	IfHeld When = "held" // with the same token, which renews it
	Always When = "always"
)

// twice repeats work that can be repeated, since a connection that has stood idle may have
// been closed.
func twice(ctx context.Context, work func() error) error {
	if err := work(); err == nil || ctx.Err() != nil || timedOut(err) {
		return err
	}
	return work()
}

func shardError(shard *topology.Shard, err error) error {
	if err == nil {
		return nil
	}
	text := "shard " + shard.Name + ": " + topology.Cause(err)
	if timedOut(err) {
		err = os.ErrDeadlineExceeded // and not the context's, which a fleet takes for etcd's
	}
	return &wordedError{text, err}
}

func timedOut(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
}

// IsSilence reports whether an error is the want of an answer, as opposed to a server's refusal.
func IsSilence(err error) bool {
	_, isNetwork := errors.AsType[net.Error](err)
	return isNetwork || timedOut(err) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.Canceled)
}

// A wordedError has a text for clients, without the addresses that its cause may have.
type wordedError struct {
	text  string
	cause error
}

func (e *wordedError) Error() string        { return e.text }
func (e *wordedError) Is(target error) bool { return errors.Is(e.cause, target) }
