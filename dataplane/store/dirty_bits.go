package store

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A sync waits until fullBatch dirty bits can share it. It looks again after each
	// pause, for no more than longestWait, or dearness times what the last sync took.
	fullBatch      = 16
	pause          = time.Millisecond
	longestWait    = 4 * pause
	syncTimeFactor = 8
)

// dirtyBits has the writers of dirty bits share syncs. Each sync empties the disk's
// cache, and random writes over a large volume would otherwise make one for every few.
type dirtyBits struct {
	// changes counts all that come, and written the dirty bits that some of them need.
	changes, written atomic.Uint64
	// timed is clear in a simulation, which has a clock of its own.
	timed bool

	lock sync.Locker
	// synced counts the dirty bits that are known to be durable.
	synced uint64
	// worthWaiting is zero unless changes kept coming while the last sync was awaited.
	worthWaiting time.Duration
}

// await returns once the dirty bit with a number is durable.
func (i *dirtyBits) await(bit uint64, makeDurable func() error) error {
	i.lock.Lock()
	defer i.lock.Unlock()
	if i.synced >= bit {
		return nil
	}
	came := i.gather()
	written, changes, began := i.written.Load(), i.changes.Load(), time.Now()
	if err := makeDurable(); err != nil {
		return err
	}
	i.synced, i.worthWaiting = written, 0
	if i.timed && (came || i.changes.Load() != changes) {
		i.worthWaiting = min(syncTimeFactor*time.Since(began), longestWait)
	}
	return nil
}

// gather waits for more dirty bits while changes keep coming, and reports whether any did.
func (i *dirtyBits) gather() (came bool) {
	for left := i.worthWaiting; left >= pause && i.written.Load()-i.synced < fullBatch; left -= pause {
		before := i.changes.Load()
		if time.Sleep(pause); i.changes.Load() == before {
			break
		}
		came = true
	}
	return came
}
