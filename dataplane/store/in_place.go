package store

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// inPlaceChanges are those that go straight to the image. Each is first announced in the log, durably,
// so after a crash the log names every block that may be torn. A checkpoint settles those that have ended.
type inPlaceChanges struct {
	// ended is the position to which the log must be settled for all that have.
	ended atomic.Int64
	// unmarked are those that a crash cut short, in a replica that is only read.
	unmarked []wal.Record

	mu sync.Mutex
	// running has a lock for each, which is held until it ends.
	running []sync.Locker
}

func (c *inPlaceChanges) lastEnded() wal.Position { return wal.Position(c.ended.Load()) }

func (c *inPlaceChanges) begin(lock sync.Locker) sync.Locker {
	lock.Lock()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = append(c.running, lock)
	return lock
}

func (c *inPlaceChanges) end(lock sync.Locker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = slices.DeleteFunc(c.running, func(other sync.Locker) bool { return other == lock })
	lock.Unlock()
}

// await returns once those that have begun have ended.
func (c *inPlaceChanges) await() {
	c.mu.Lock()
	running := slices.Clone(c.running)
	c.mu.Unlock()
	pass := func(lock sync.Locker) {
		lock.Lock()
		defer lock.Unlock()
	}
	for _, lock := range running {
		pass(lock)
	}
}

// changeInPlace announces a change and makes it.
func (d *Disk) changeInPlace(change wal.Record, apply func() error) error {
	if !d.started.Load() {
		if made, err := d.changeUnlogged(change, apply); made {
			return err
		}
	}
	if err := d.keepUp(); err != nil {
		return err
	}
	// Write-back would otherwise put older blocks over it.
	if err := d.writeBackRange(change); err != nil {
		return err
	}
	for {
		if err := d.tryInPlace(change, apply); !errors.Is(err, wal.ErrFull) {
			return err
		}
		if err := d.reclaim(); err != nil {
			return err
		}
	}
}

// tryInPlace waits for no checkpoint, since a checkpoint waits for it.
func (d *Disk) tryInPlace(change wal.Record, apply func() error) error {
	defer d.inPlace.end(d.inPlace.begin(d.newLock()))
	at, err := d.append(change, nil, nil)
	if err != nil {
		return err
	}
	if err := d.fatal(d.log.Load().Sync(at)); err != nil {
		return err
	}
	whole := false
	defer func() {
		// A panic may leave it half made too.
		if !whole {
			_ = d.fatal(d.markTorn(change)) // That keeps it from being settled.
		}
		raise(&d.inPlace.ended, int64(at))
	}()
	err = d.withRoom(apply)
	whole = err == nil
	return err
}

// touchesSpoilt reports whether a change covers a block that is on record as lost.
func (d *Disk) touchesSpoilt(change wal.Record) (bool, error) {
	if err := d.writeBackRange(change); err != nil {
		return false, err
	}
	sums := buffer.Get(int(change.Count) * sumSize)
	defer sums.Release()
	err := d.files.Sums.ReadAt(sums.Bytes, change.First*sumSize)
	return err == nil && hasEntry(sums.Bytes, spoiltSum), err
}

func (d *Disk) writeImage(change wal.Record, data, sums []byte) error {
	if !buffer.IsAligned(data) {
		aligned := buffer.Get(len(data))
		defer aligned.Release()
		data = aligned.Bytes[:copy(aligned.Bytes, data)]
	}
	if err := d.roomForSums(change.First, change.Count); err != nil {
		return err
	}
	if err := d.files.Data.WriteAt(data, change.First*blockSize); err != nil {
		return err
	}
	return d.writeSums(change.First, sums)
}

func (d *Disk) zeroImage(change wal.Record) error {
	if err := d.files.Data.Punch(change.First*blockSize, change.Count*blockSize); err != nil {
		return err
	}
	if change.Count < sumsInPage && d.sumsInUse(change.First, change.Count) {
		return d.writeSums(change.First, zeroBlock[:change.Count*sumSize])
	}
	// This needs no room, and whole pages of sums give theirs back.
	err := d.files.Sums.Punch(change.First*sumSize, change.Count*sumSize)
	d.journal.loseTrack()
	_, regions := d.regionsOf(change.First, change.Count)
	for i := range regions {
		regions[i].hasRoom.Store(false)
	}
	return err
}

// markStep is how many blocks markTorn reads at a time.
const markStep = 256

// markTorn follows a change in place that was cut short. It marks the blocks that do not match their
// checksums, so that they stay torn whatever comes later, and so that no others need be.
func (d *Disk) markTorn(change wal.Record) error {
	if change.Kind == wal.Spoil {
		return nil
	}
	data, health := buffer.Get(int(min(change.Count, markStep))*blockSize), make([]geometry.Health, markStep)
	defer data.Release()
	for first, end := change.First, change.First+change.Count; first < end; first += markStep {
		count := min(end-first, markStep)
		if err := d.Inspect(first*blockSize, data.Bytes[:count*blockSize], health[:count]); err != nil {
			return err
		}
		for i, block := range slices.Collect(slices.Chunk(data.Bytes[:count*blockSize], blockSize)) {
			if health[i] == geometry.Damaged {
				if err := d.writeSums(first+int64(i), le.AppendUint32(nil, sumOf(block)^tornMark)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
