package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// Cut is a replica as it was at one moment. Each grain is in the replica's
// image until it is first changed, and from just before that in the cut's file.
type Cut struct {
	cutLayout
	name    string
	replica ID
	live    Files
	file    File
	blank   []byte
	saves   *atomic.Uint64

	// One of these is held to use the file or to read a group from the image. So a
	// grain that is found unsaved does not change, and one that is found saved is durable.
	locks [32]sync.Locker
	// known has, for each zone that has been changed, a bit for each grain that is known to be saved.
	known []atomic.Pointer[[]atomic.Uint64]

	// writes counts the steps that have asked for a sync, and synced those that have had one.
	// The kernel reports a failed sync only once, so they take turns.
	writes   atomic.Uint64
	syncLock sync.Locker
	synced   uint64

	broken atomic.Pointer[error]
}

func (d *Disk) newCut(name string, f File, layout cutLayout, blank []byte) *Cut {
	c := &Cut{
		cutLayout: layout, name: name, replica: d.meta.id, live: d.files, file: f, blank: blank, saves: &d.cuts.saves,
		known: make([]atomic.Pointer[[]atomic.Uint64], len(blank)), syncLock: d.newLock(),
	}
	for i := range c.locks {
		c.locks[i] = d.newLock()
	}
	return c
}

// Info describes the replica as it was.
func (c *Cut) Info() Info { return Info{ID: c.replica, Size: c.size, Zone: c.zone} }

// Marks says which zones were Blank. All others are Dirty.
func (c *Cut) Marks() []geometry.Mark {
	marks := make([]geometry.Mark, len(c.blank))
	for i, blank := range c.blank {
		if blank != 0 {
			marks[i] = geometry.Blank
		}
	}
	return marks
}

// Read returns a range as it was, if every block that it touches is good.
func (c *Cut) Read(offset, length int64) (*buffer.Buffer, error) {
	first, end := geometry.Span(offset, length, blockSize)
	data, sums := buffer.Get(int(end-first)*blockSize), make([]byte, (end-first)*sumSize)
	err := c.eachGroup(first*blockSize, end*blockSize, func(from, to int64) error {
		at := from - first*blockSize
		return c.readGroup(from, data.Bytes[at:][:to-from], sums[sumsSize(at):][:sumsSize(to-from)])
	})
	if err == nil {
		err = verify(first, data.Bytes, sums)
	}
	if err != nil {
		data.Release()
		return nil, err
	}
	data.Bytes = data.Bytes[offset%blockSize:][:length]
	return data, nil
}

func (c *Cut) eachGroup(from, to int64, do func(from, to int64) error) error {
	for group := c.group(); from < to; from = (from/group + 1) * group {
		if err := do(from, min(to, (from/group+1)*group)); err != nil {
			return err
		}
	}
	return nil
}

// withFates runs a step under a group's lock, for each run of grains of one fate in a range.
func (c *Cut) withFates(from, to int64, step func(runs []run) error) error {
	lock := c.locks[from/c.group()%int64(len(c.locks))]
	lock.Lock()
	defer lock.Unlock()
	if err := c.failure(); err != nil {
		return err
	}
	first, end := geometry.Span(from, to-from, c.grain)
	table := make([]byte, end-first)
	if err := c.file.ReadAt(table, c.fatesAt()+first); err != nil {
		return c.giveUp(err)
	}
	var runs []run
	for i, entry := range table {
		start := (first + int64(i)) * c.grain
		r := run{fate(entry), max(from, start), min(to, start+c.grain)}
		switch last := len(runs) - 1; {
		case r.fate != unsaved && r.fate != saved && r.fate != allZeros:
			return c.giveUp(errBadCut)
		case last >= 0 && runs[last].fate == r.fate:
			runs[last].to = r.to
		default:
			runs = append(runs, r)
		}
	}
	return step(runs)
}

// run is a range whose grains have one fate.
type run struct {
	fate     fate
	from, to int64
}

func (c *Cut) readGroup(offset int64, data, sums []byte) error {
	clear(data)
	if c.blank[offset/c.zone] != 0 {
		return c.failure()
	}
	return c.withFates(offset, offset+int64(len(data)), func(runs []run) (err error) {
		for _, r := range runs {
			data, sums := data[r.from-offset:r.to-offset], sums[sumsSize(r.from-offset):sumsSize(r.to-offset)]
			switch r.fate {
			case unsaved:
				err = errors.Join(c.live.Data.ReadAt(data, r.from), c.live.Sums.ReadAt(sums, sumsSize(r.from)))
			case saved:
				err = errors.Join(c.file.ReadAt(data, c.dataAt()+r.from), c.file.ReadAt(sums, c.sumsAt()+sumsSize(r.from)))
			}
			if err != nil {
				// Flattened, as the replica as a whole may be sound.
				return fmt.Errorf("%w: %s", ErrBadBlock, err.Error())
			}
		}
		// Once the cut has been given up, changes no longer wait for the lock.
		return c.failure()
	})
}

// safe reports whether a grain may be changed with no more ado.
func (c *Cut) safe(grain int64) bool {
	zone, i := grain*c.grain/c.zone, grain%(c.zone/c.grain)
	if grain*c.grain >= c.size || c.blank[zone] != 0 {
		return true
	}
	words := c.known[zone].Load()
	return words != nil && (*words)[i/64].Load()&(1<<(i%64)) != 0
}

func (c *Cut) noteSafe(grain int64) {
	known, i := &c.known[grain*c.grain/c.zone], grain%(c.zone/c.grain)
	if known.Load() == nil {
		known.CompareAndSwap(nil, new(make([]atomic.Uint64, geometry.Count(c.zone/c.grain, 64))))
	}
	(*known.Load())[i/64].Or(1 << (i % 64))
}

// preserve makes the cut independent of a range of the image, durably.
func (c *Cut) preserve(offset, length int64) error {
	first, end := geometry.Span(offset, length, c.grain)
	for first < end && c.safe(first) {
		first++
	}
	return c.eachGroup(first*c.grain, min(end*c.grain, c.size), func(from, to int64) error {
		if c.blank[from/c.zone] != 0 {
			return nil
		}
		return c.withFates(from, to, func(runs []run) error {
			if err := c.save(runs); err != nil {
				return c.giveUp(err)
			}
			c.saves.Add(1)
			for at := from; at < to; at += c.grain {
				c.noteSafe(at / c.grain)
			}
			return nil
		})
	})
}

// save makes the old blocks durable, and only then the entries that point to them.
func (c *Cut) save(runs []run) error {
	var table []byte
	var changed, copied bool
	for _, r := range runs {
		fates := bytes.Repeat([]byte{byte(r.fate)}, int(geometry.Count(r.to-r.from, c.grain)))
		if r.fate == unsaved {
			if err := c.copyOut(r.from, r.to, fates); err != nil {
				return err
			}
			changed, copied = true, copied || slices.Contains(fates, byte(saved))
		}
		table = append(table, fates...)
	}
	if !changed {
		return nil
	}
	if copied {
		if err := c.sync(); err != nil {
			return err
		}
	}
	if err := c.file.WriteAt(table, c.fatesAt()+runs[0].from/c.grain); err != nil {
		return err
	}
	return c.sync()
}

// copyOut copies whole grains with their checksums, so a bad block stays bad. It fills in their fates.
func (c *Cut) copyOut(from, to int64, fates []byte) error {
	data, sums := buffer.Get(int(to-from)), make([]byte, sumsSize(to-from))
	defer data.Release()
	if err := c.live.Sums.ReadAt(sums, sumsSize(from)); err != nil {
		return err
	}
	if c.live.Data.ReadAt(data.Bytes, from) != nil {
		for at := int64(0); at < to-from; at += blockSize {
			if block := data.Bytes[at:][:blockSize]; c.live.Data.ReadAt(block, from+at) != nil {
				clear(block)
				le.PutUint32(sums[sumsSize(at):], spoiltSum)
			}
		}
	}
	for i := range fates {
		start, end := int64(i)*c.grain, min(int64(i+1)*c.grain, to-from)
		fates[i] = byte(allZeros)
		if !buffer.IsZero(sums[sumsSize(start):sumsSize(end)]) || !buffer.IsZero(data.Bytes[start:end]) {
			fates[i] = byte(saved)
			if err := c.file.WriteAt(data.Bytes[start:end], c.dataAt()+from+start); err != nil {
				return err
			}
		}
	}
	if !slices.Contains(fates, byte(saved)) {
		return nil
	}
	return c.file.WriteAt(sums, c.sumsAt()+sumsSize(from))
}

// sync lets all who wait share one.
func (c *Cut) sync() error {
	ticket := c.writes.Add(1)
	c.syncLock.Lock()
	defer c.syncLock.Unlock()
	if c.synced < ticket {
		covered := c.writes.Load()
		if err := c.file.Sync(); err != nil {
			return c.giveUp(err)
		}
		c.synced = covered
	}
	return c.failure()
}

// giveUp ends all use of the cut. Changes that it has not followed wait until its file is gone.
func (c *Cut) giveUp(cause error) error {
	err := fmt.Errorf("%w: the cut was given up: %s", ErrMissing, cause.Error())
	c.broken.CompareAndSwap(nil, &err)
	return cause
}

func (c *Cut) failure() error {
	if err := c.broken.Load(); err != nil {
		return *err
	}
	return nil
}
