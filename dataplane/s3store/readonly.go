package s3store

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// ReadOnly is a replica as one head has it. It claims nothing, so it disturbs no
// opener, and its reads fail once an opener has collected what they need.
type ReadOnly struct{ store *Store }

// OpenReadOnly only ever calls Get.
func OpenReadOnly(from objectstore.Store, folder string) (ReadOnly, error) {
	s, err := Open(Config{Objects: from, Folder: folder, Host: readingHost{}})
	if err != nil {
		return ReadOnly{}, err
	}
	loaded, err := s.load(s.head.incarnation)
	if err != nil {
		return ReadOnly{}, errors.Join(err, s.Close())
	}
	s.index = loaded.index
	return ReadOnly{s}, nil
}

// Info describes the replica.
func (r ReadOnly) Info() store.Info { return r.store.Info() }

// Memory is what it remembers of its volume.
func (r ReadOnly) Memory() store.Memory { return r.store.Memory() }

// Generations returns every region's generation.
func (r ReadOnly) Generations() []geometry.Generation { return r.store.Generations() }

// Inspect is that of a Store.
func (r ReadOnly) Inspect(offset int64, data []byte, health []geometry.Health) error {
	return r.store.Inspect(offset, data, health)
}

// Empty reports whether whole blocks are known to be Good zeros, without reading them.
func (r ReadOnly) Empty(offset, length int64) bool {
	return len(r.store.index.find(offset/blockSize, length/blockSize)) == 0
}

// Close gives up the reads in flight.
func (r ReadOnly) Close() error { return r.store.Close() }

// readingHost is the Host of a replica that is only read, and so has no background work.
type readingHost struct{}

func (readingHost) After(d time.Duration, run func()) { time.AfterFunc(d, run) }
func (readingHost) NewLock() sync.Locker              { return new(sync.Mutex) }
func (readingHost) Random() uint64                    { return rand.Uint64() }
func (readingHost) Pace(int64)                        {}
func (readingHost) Warn(error)                        {}
