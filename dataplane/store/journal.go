package store

import (
	"crypto/rand"
	"errors"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// Journal is the file in which a checkpoint may put the checksums that have changed, and
// when it does. The zero value stands for a replica that has none.
type Journal struct {
	File File
	JournalLimits
}

// JournalLimits say when the journal is worth using.
type JournalLimits struct {
	// It is used while FewestPages to MostPages of sums await a sync. Fewer are as
	// quick to write in place. More would hold up the checkpoint that has to write them at last.
	FewestPages, MostPages int
	// Room is the size of the file, once it has been used.
	Room int64
}

// standardJournal serves random writes over 256 MiB to 16 GiB, for 80,000 writes at a time.
var standardJournal = JournalLimits{FewestPages: 64, MostPages: 4096, Room: 1 << 20}

// maxRecords bounds the memory that changes take between two checkpoints.
const maxRecords = 16384

// journal spares random writes a page of sums each at every checkpoint.
type journal struct {
	Journal

	// run and tail are guarded by the disk's checkpointing lock. The journal is empty if tail is zero.
	run  runID
	tail int64

	mu sync.Mutex
	// tracking is set while pages holds every page of sums that awaits a sync,
	// and records every checksum that has changed since the last checkpoint.
	tracking bool
	pages    map[int64]struct{}
	records  []byte
}

// writeSums stores the checksums of the blocks from one on.
func (d *Disk) writeSums(first int64, sums []byte) error {
	err := d.files.Sums.WriteAt(sums, first*sumSize)
	d.journal.note(first, sums, err == nil)
	return err
}

// loseTrack follows a change to sums that is not noted.
func (j *journal) loseTrack() { j.note(0, nil, false) }

// note must follow the write: a sync that begins after restart has to cover all that it forgot.
func (j *journal) note(first int64, sums []byte, whole bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	count := len(sums) / sumSize
	if j.tracking = j.tracking && whole && len(j.records)/recordSize+count <= maxRecords; !j.tracking {
		return
	}
	if j.pages == nil {
		j.pages = map[int64]struct{}{}
	}
	for page, end := geometry.Span(first, int64(count), sumsInPage); page < end; page++ {
		j.pages[page] = struct{}{}
	}
	for i := range count {
		j.records = appendRecord(j.records, record{block: first + int64(i), sum: le.Uint32(sums[i*sumSize:])})
	}
	j.tracking = len(j.pages) <= j.MostPages
}

// restart comes just before sums is synced.
func (j *journal) restart() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.tracking, j.records = j.File != nil, j.records[:0]
	clear(j.pages)
}

// rest gives memory back, unless writes are under way.
func (j *journal) rest() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.pages) == 0 {
		j.pages, j.records = nil, nil
	}
}

// nextBatch takes the changes since the last checkpoint, if they are to go to the journal. With none, the batch is nil.
func (j *journal) nextBatch() (batch *buffer.Buffer, worthwhile bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	size := batchSize(int64(len(j.records) / recordSize))
	switch {
	case !j.tracking || len(j.pages) < j.FewestPages:
		return nil, false
	case len(j.records) == 0:
		return nil, true
	case j.tail+size > j.Room:
		return nil, false
	case j.tail == 0:
		_, _ = rand.Read(j.run[:]) // It never fails.
	}
	batch = buffer.Get(int(size))
	encodeBatch(batch.Bytes, j.run, j.records)
	j.records = j.records[:0]
	return batch, true
}

// journalSums makes the changed checksums durable in the journal. If it reports false, settleSums must follow.
func (d *Disk) journalSums() (bool, error) {
	j := &d.journal
	batch, worthwhile := j.nextBatch()
	if batch == nil {
		return worthwhile && j.present(), nil
	}
	defer batch.Release()
	// A full filesystem must not fail a checkpoint.
	if j.tail == 0 && errors.Join(j.File.Allocate(0, j.Room), j.File.Grow(j.Room)) != nil {
		return false, nil
	}
	if err := j.File.WriteAt(batch.Bytes, j.tail); err != nil {
		return false, d.fail(err)
	}
	j.tail += int64(len(batch.Bytes))
	if err := d.sync(j.File); err != nil {
		return false, err
	}
	return j.present(), nil
}

// present is needed since a file that has been deleted syncs without complaint.
func (j *journal) present() bool {
	_, err := j.File.Size()
	return err == nil
}

// settleSums makes sums itself durable. Then it empties the journal, which would put older checksums over those.
func (d *Disk) settleSums() error {
	j := &d.journal
	j.restart()
	if err := d.sync(d.files.Sums); err != nil || j.tail == 0 {
		return err
	}
	if err := j.File.WriteAt(zeroBlock, 0); err != nil {
		return d.fail(err)
	}
	j.tail = 0
	return d.sync(j.File)
}
