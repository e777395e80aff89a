package store

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// LogLimits say how a replica uses its write-ahead log.
type LogLimits struct {
	// The log's ring is an eighth of the volume, but from LeastSize to MostSize.
	LeastSize, MostSize int64
	// LargestWrite is the largest that is logged, and is at most an eighth of LeastSize.
	// For a larger one, writing it twice would cost more than the sync that announces it.
	LargestWrite int64
}

var standardLog = LogLimits{LeastSize: 1 << 20, MostSize: 16 << 20, LargestWrite: 64 << 10}

func (l LogLimits) sizeFor(volume int64) int64 {
	return min(max(volume/8&^(pageSize-1), l.LeastSize), l.MostSize)
}

// logError puts one of the log's in this package's terms.
func logError(err error) error {
	if errors.Is(err, wal.ErrUnusable) || errors.Is(err, fs.ErrNotExist) {
		return unusable(err.Error())
	}
	return err
}

// readLog opens the log, and takes its records as dirty bits. It returns the changes in place that a crash may have cut short.
func (d *Disk) readLog() (unsettled []wal.Record, err error) {
	if d.logFile, err = d.files.OpenLog(false); err != nil {
		return nil, logError(err)
	}
	// A killed process may have left records in the disk's cache alone.
	if err := d.logFile.Sync(); err != nil {
		return nil, err
	}
	log, found, err := wal.Open(d.logFile, d.meta.id, d.meta.size/blockSize, d.newLock)
	if d.log.Store(log); log == nil {
		return nil, logError(err)
	}
	end := log.Marks().End
	for _, r := range found {
		d.dirty(r.Record)
		if d.changed(r.Record, end); r.Kind != wal.Data && !r.Settled {
			unsettled = append(unsettled, r.Record)
		}
	}
	return unsettled, logError(err)
}

// recover brings a replica to where its last process would have left it with a Drain, as far as it has the room.
func (d *Disk) recover() (err error) {
	var unsettled []wal.Record
	if d.format >= loggedVersion {
		if unsettled, err = d.readLog(); err != nil {
			return err
		}
	}
	if err := d.openPoints(); err != nil {
		return err
	}
	if err := d.openJournal(); err != nil {
		return err
	}
	if log := d.log.Load(); log == nil || log.Marks().End == log.Marks().Tail {
		return nil
	}
	for _, change := range unsettled {
		// Zeroing can be done again, since its outcome is known.
		if change.Kind == wal.Zero && d.zeroImage(change) == nil {
			continue
		}
		if err := d.markTorn(change); err != nil {
			return fmt.Errorf("cannot check the blocks that were being written at a crash: %w", err)
		}
	}
	// What the image cannot take yet is read from the log.
	_ = d.writeBackAll()
	return d.start()
}

// start has the log take records. A replica of an earlier format is first given one.
func (d *Disk) start() error {
	defer d.checkpointing.begin().end()
	if d.started.Load() {
		return d.failure()
	}
	if d.log.Load() == nil {
		// What the last release left unflushed is made durable even if there is no room for a log.
		if err := d.checkpoint(inPlaceOnly); err != nil {
			return err
		}
		if err := d.withRoom(d.addLog); err != nil {
			return fmt.Errorf("cannot make the replica's write-ahead log: %w", err)
		}
	}
	if err := d.checkpoint(inPlaceOnly); err != nil {
		return err
	}
	if err := d.growLog(); err != nil {
		return err
	}
	d.started.Store(true)
	return nil
}

var errNoLog = fmt.Errorf("the replica has no write-ahead log yet: %w", syscall.ENOSPC)

// changeUnlogged is for a replica of an earlier format that has no room for a log. Its regions
// record no more than that they are Dirty. It makes no change if the log has started meanwhile.
func (d *Disk) changeUnlogged(change wal.Record, apply func() error) (made bool, err error) {
	defer d.checkpointing.begin().end()
	if d.started.Load() {
		return false, nil
	}
	d.metaLock.Lock()
	defer d.metaLock.Unlock()
	from, regions := d.regionsOf(change.First, change.Count)
	for i := range regions {
		if r := &regions[i]; !r.unlogged.Load() && (change.Kind != wal.Zero || !r.is(geometry.Blank)) {
			if err := errors.Join(d.writeGeneration(from+int64(i), geometry.Dirty), d.sync(d.files.Meta)); err != nil {
				return true, err
			}
			r.generation.Store(uint64(geometry.Dirty))
			r.unlogged.Store(true)
		}
	}
	d.regions.clean.Store(0)
	return true, d.withRoom(apply)
}

// growLog follows a checkpoint. A log that is not empty, or has no room, stays as it is, which is only slower.
func (d *Disk) growLog() error {
	log := d.log.Load()
	if log == nil || d.nearlyFull() {
		return nil
	}
	if err := log.Grow(d.files.Log.sizeFor(d.meta.size)); !isFull(err) || log.Err() != nil {
		return d.fatal(err)
	}
	return nil
}

// addLog makes the smallest log, and only then has meta say that there is one.
func (d *Disk) addLog() (err error) {
	if d.logFile == nil {
		if d.logFile, err = d.files.OpenLog(true); err != nil {
			return err
		}
	}
	if err := wal.Format(d.logFile, d.meta.id, d.files.Log.LeastSize); err != nil {
		return err
	}
	log, _, err := wal.Open(d.logFile, d.meta.id, d.meta.size/blockSize, d.newLock)
	if err != nil {
		return err
	}
	if err := d.saveState(loggedVersion, func(*state) {}); err != nil {
		return err
	}
	d.log.Store(log)
	return nil
}

func (d *Disk) closeLog() error {
	if d.logFile == nil {
		return nil
	}
	return d.logFile.Close()
}
