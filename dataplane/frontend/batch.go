package frontend

import (
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// A batch keeps the answers to small reads that end together. Sent back to
// back, they interrupt and wake their client's processor less often.
type batch struct {
	// open is cleared under mu, so no answer is left behind.
	open  atomic.Bool
	mu    sync.Mutex
	reads []finishedRead
}

type finishedRead struct {
	entry *entry
	data  *buffer.Buffer
}

// keep reports whether the batch has taken the answer.
func (b *batch) keep(e *entry, data *buffer.Buffer) bool {
	if !b.open.Load() || !e.isSmallRead() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.open.Load() {
		return false
	}
	b.reads = append(b.reads, finishedRead{e, data})
	return true
}

// sendBatch closes the batch. On a stopped device its reads are left to the successor.
func (d *Device) sendBatch() {
	d.gate.RLock()
	defer d.gate.RUnlock()
	b := &d.batch
	b.mu.Lock()
	defer b.mu.Unlock()
	defer d.contain()
	b.open.Store(false)
	reads := b.reads
	b.reads = reads[:0]
	defer clear(reads)
	for _, r := range reads {
		if d.isStopped() {
			r.data.Release()
		} else {
			d.conclude(r.entry, r.data)
		}
	}
}
