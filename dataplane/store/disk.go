package store

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// Info describes an open replica.
type Info struct {
	ID     ID
	Epoch  uint64
	Size   int64
	Region int64
}

// Disk is an open replica, and a replica.DiskStore.
type Disk struct {
	files   Files
	meta    meta
	regions regionTable
	points  pointSet
	journal journal

	// state is replaced whole. metaLock is held for that and for each sync of meta, and guards copies and format.
	state    atomic.Pointer[state]
	metaLock sync.Locker
	copies   copies
	format   uint32

	// log is nil until a replica of an earlier format has been given one. started is set once it takes records.
	log     atomic.Pointer[wal.Log]
	logFile File
	started atomic.Bool
	inPlace inPlaceChanges
	// short is set while the filesystem is nearly full.
	short atomic.Bool
	// relogged is the position to which write-back must go for all the blocks that it has had no room for.
	relogged atomic.Int64

	// These are held for a step of write-back and for a checkpoint. Whoever needs both takes them in this order.
	writingBack, checkpointing chore

	newLock func() sync.Locker

	// broken is the first failed sync. The kernel reports one only once, and may
	// have dropped the data, so nothing is promised again until a new Open.
	broken atomic.Pointer[error]
}

// Open checks a replica's files, and writes nothing to one that fails. The locks are held
// across I/O, so a simulation supplies its own.
func Open(files Files, newLock func() sync.Locker) (*Disk, error) {
	// What a killed process left in the page cache is about to be trusted.
	if err := files.Meta.Sync(); err != nil {
		return nil, err
	}
	d, err := load(files, newLock)
	if err != nil {
		return nil, err
	}
	if err := d.recover(); err != nil {
		d.closePoints()
		return nil, errors.Join(err, d.closeLog())
	}
	files.Neighbours.set(d, true)
	return d, nil
}

// load reads meta, and writes nothing.
func load(files Files, newLock func() sync.Locker) (*Disk, error) {
	m, err := readMeta(files)
	if err != nil {
		return nil, err
	}
	d := &Disk{files: files, meta: m.meta, copies: m.copies, format: m.format, newLock: newLock, metaLock: newLock()}
	d.points.changing, d.writingBack.lock, d.checkpointing.lock = newLock(), newLock(), newLock()
	d.state.Store(&m.state)
	return d, d.loadRegions()
}

// Info describes the replica.
func (d *Disk) Info() Info {
	return Info{ID: d.meta.id, Epoch: d.state.Load().Epoch, Size: d.meta.size, Region: d.meta.region}
}

// Check reads the metadata again, and fails if the replica must be closed.
func (d *Disk) Check() error {
	if err := d.Confirm(); err != nil {
		return err
	}
	m, err := readMeta(d.files)
	if err == nil && m.header != d.meta.header {
		return unusable("meta has been replaced")
	}
	return err
}

// Flush makes every finished change durable. Unless one was made in place, that is one write and one sync.
func (d *Disk) Flush() error {
	if err := d.flush(); err != nil {
		return err
	}
	return d.Confirm()
}

func (d *Disk) flush() error {
	if !d.started.Load() {
		// With no room for a log, this is a checkpoint.
		if err := d.start(); !isFull(err) {
			return err
		}
		return nil
	}
	log, ended := d.log.Load(), d.inPlace.lastEnded()
	if log.Marks().Settled < ended {
		defer d.checkpointing.begin().end()
		if log.Marks().Settled < ended {
			return d.checkpoint(mayJournal)
		}
	}
	return d.fatal(log.Flush())
}

// Confirm is all that a Flush has to do if nothing has changed since the last.
func (d *Disk) Confirm() error {
	if err := d.failure(); err != nil {
		return err
	}
	// A file that has been deleted syncs without complaint, and is gone at the next start.
	if log := d.log.Load(); log != nil {
		if err := log.Check(); err != nil {
			return logError(err)
		}
	}
	return d.meta.checkSizes(d.files)
}

// Close closes the files, once any write-back has ended. It does not flush.
func (d *Disk) Close() error {
	defer d.writingBack.begin().end()
	defer d.checkpointing.begin().end()
	d.broken.CompareAndSwap(nil, new(fs.ErrClosed))
	d.files.Neighbours.set(d, false)
	d.closePoints()
	return errors.Join(d.closeLog(), d.files.Close())
}

func (d *Disk) sync(f File) error {
	if err := f.Sync(); err != nil {
		return d.fail(err)
	}
	return d.failure()
}

// fatal fails the replica if there is an error.
func (d *Disk) fatal(err error) error {
	if err != nil {
		return d.fail(err)
	}
	return d.failure()
}

func (d *Disk) fail(cause error) error {
	// The cause is flattened: a failed sync is never a mere lack of space.
	err := fmt.Errorf("the disk could not make data durable: %s", cause.Error())
	d.broken.CompareAndSwap(nil, &err)
	return err
}

func (d *Disk) failure() error {
	if err := d.broken.Load(); err != nil {
		return *err
	}
	return nil
}
