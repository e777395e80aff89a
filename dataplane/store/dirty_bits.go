package store

import (
	"sync"
	"sync/atomic"
)

// dirtyBits has the writers of dirty bits share syncs. Each sync empties the disk's cache.
type dirtyBits struct {
	// written counts the dirty bits, and synced those that are known to be durable.
	written atomic.Uint64
	lock    sync.Locker
	synced  uint64
}

// await returns once the dirty bit with a number is durable.
func (b *dirtyBits) await(bit uint64, makeDurable func() error) error {
	b.lock.Lock()
	defer b.lock.Unlock()
	if b.synced >= bit {
		return nil
	}
	written := b.written.Load()
	if err := makeDurable(); err != nil {
		return err
	}
	b.synced = written
	return nil
}
