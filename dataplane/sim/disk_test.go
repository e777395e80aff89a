package sim

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"syscall"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

const sectorSize = block.SectorSize

var errKilled = errors.New("the process is dead")

// disk is a node's drive, with its faults.
type disk struct {
	latency time.Duration
	// crowded puts the latency down to other volumes, which it serves faster than a network could.
	crowded bool
	// hungUntil holds every operation, or with cached only those on data.
	hungUntil     time.Duration
	cached        bool
	full, failing bool
	// panicAt makes data I/O that covers an offset panic, if it is positive.
	panicAt int64
	// unreadableAt makes reads of data that cover an offset fail until it is written, if it is positive.
	unreadableAt int64
	// inspected counts the bytes of data read.
	inspected int64
}

// image is a replica's files.
type image struct {
	id                        store.ID
	meta, sums, data, journal *file
	points                    folder
	limits                    store.JournalLimits
}

// A volume here has one page of checksums. So one disk always writes it in place, and the other only when it must.
var journalLimits = []store.JournalLimits{{}, {FewestPages: 1, MostPages: 1, Room: 4 * blockSize}}

// durableSum returns a block's checksum from the platter, by the layout in package store.
func (im *image) durableSum(block int64) uint32 {
	sum, journal := le.Uint32(im.sums.durable[4*block:]), im.journal.durable
	for batch := range slices.Chunk(journal, blockSize) {
		end := 12 + 12*int(le.Uint32(batch[8:]))
		if le.Uint64(batch) != le.Uint64(journal) || le.Uint32(batch[end:]) != crc32.Checksum(batch[:end], castagnoli) {
			break
		}
		for record := range slices.Chunk(batch[12:end], 12) {
			if int64(le.Uint64(record)) == block {
				sum = le.Uint32(record[8:])
			}
		}
	}
	return sum
}

// file keeps what a power cut would leave apart from what a read would see.
type file struct {
	current, durable []byte
	// unsynced is every version of a sector since it was last synced, oldest first.
	unsynced []sectorVersion
	versions uint64
	// syncedSize is the least that a power cut leaves of its length.
	syncedSize int
	// allocated is set for each block that takes space. It is nil for a file that has all its room.
	allocated []bool
}

type sectorVersion struct {
	number uint64
	offset int64
	bytes  []byte
}

func (f *file) grow(size int64) {
	if extra := int(size) - len(f.current); extra > 0 {
		f.current, f.durable = append(f.current, make([]byte, extra)...), append(f.durable, make([]byte, extra)...)
	}
}

func (f *file) put(p []byte, offset int64) {
	f.grow(offset + int64(len(p)))
	copy(f.current[offset:], p)
	first, end := geometry.Span(offset, int64(len(p)), sectorSize)
	for s := first; s < end; s++ {
		f.versions++
		sector := f.current[s*sectorSize : min((s+1)*sectorSize, int64(len(f.current)))]
		f.unsynced = append(f.unsynced, sectorVersion{f.versions, s * sectorSize, bytes.Clone(sector)})
	}
}

// settle ends the wait of the versions up to one, and lets keep say which reach the disk.
func (f *file) settle(upTo uint64, keep func() bool) {
	f.unsynced = slices.DeleteFunc(f.unsynced, func(v sectorVersion) bool {
		if v.number <= upTo && keep() {
			copy(f.durable[v.offset:], v.bytes)
		}
		return v.number <= upTo
	})
}

// dropCache forgets what a failed sync left in memory alone.
func (f *file) dropCache() {
	copy(f.current, f.durable)
	for _, v := range f.unsynced {
		copy(f.current[v.offset:], v.bytes)
	}
}

func (im *image) files() []*file { return []*file{im.meta, im.sums, im.data, im.journal} }

func (f *file) clone() *file {
	c := *f
	c.current, c.durable, c.unsynced, c.allocated = slices.Clone(f.current), slices.Clone(f.durable), slices.Clone(f.unsynced), slices.Clone(f.allocated)
	return &c
}

func (im *image) clone() *image {
	c := &image{id: im.id, meta: im.meta.clone(), sums: im.sums.clone(), data: im.data.clone(), journal: im.journal.clone(), points: newFolder(), limits: im.limits}
	for i, f := range im.points.files() {
		name, f := im.points.names()[i], f.clone()
		if im.points.current[name] != nil {
			c.points.current[name] = f
		}
		if im.points.durable[name] != nil {
			c.points.durable[name] = f
		}
	}
	return c
}

// cutPower loses and tears what was not synced: each sector is left at any of its versions.
func (im *image) cutPower(c *clock) {
	im.points.cutPower(c)
	for _, f := range append(im.files(), im.points.files()...) {
		odds := c.rand.IntN(5)
		f.settle(f.versions, func() bool { return c.rand.IntN(4) < odds })
		f.dropCache()
		if f.syncedSize < len(f.current) && c.oneIn(2) {
			f.current, f.durable = f.current[:f.syncedSize], f.durable[:f.syncedSize]
		}
		f.syncedSize = len(f.current)
	}
}

func (im *image) open(p *process, d *disk) store.Files {
	for _, f := range im.files() {
		f.dropCache()
	}
	meta := &handle{im.meta, p, d}
	return store.Files{
		Meta: meta, Sums: &handle{im.sums, p, d}, Data: &handle{im.data, p, d}, SnapshotPoints: folderHandle{&im.points, meta},
		Journal: store.Journal{File: &handle{im.journal, p, d}, JournalLimits: im.limits},
	}
}

// handle is a store.File.
type handle struct {
	*file
	process *process
	disk    *disk
}

// wait takes a disk's time, during which anything may happen.
func (h *handle) wait() error {
	c := h.process.clock
	h.process.sleep(c.jitter(h.disk.latency))
	for c.now < h.disk.hungUntil && !h.process.dead && c.current != nil && (!h.disk.cached || h.allocated != nil) {
		h.process.sleep(min(h.disk.hungUntil-c.now, time.Second))
	}
	if h.process.dead {
		return errKilled
	}
	return nil
}

func (h *handle) coversData(at, offset int64, length int) bool {
	return at > 0 && h.allocated != nil && offset <= at && at < offset+int64(length)
}

func (h *handle) maybePanic(offset int64, length int) {
	if h.coversData(h.disk.panicAt, offset, length) {
		panic("a bug that this request meets")
	}
}

func (h *handle) ReadAt(p []byte, offset int64) error {
	if err := h.wait(); err != nil {
		return err
	}
	h.maybePanic(offset, len(p))
	if h.coversData(h.disk.unreadableAt, offset, len(p)) {
		return syscall.EIO
	}
	if h.allocated != nil {
		h.disk.inspected += int64(len(p))
	}
	copy(p, h.current[offset:])
	return nil
}

func (h *handle) WriteAt(p []byte, offset int64) error {
	err := h.wait()
	if err != nil {
		return err
	}
	if h.disk.failing && h.process.clock.oneIn(2) {
		p, err = p[:h.process.clock.rand.IntN(len(p)/sectorSize+1)*sectorSize], syscall.EIO
	}
	if h.allocated != nil {
		h.maybePanic(offset, len(p))
		first, end := geometry.Span(offset, int64(len(p)), geometry.BlockSize)
		for b := first; b < end; b++ {
			if h.disk.full && !h.allocated[b] {
				p, err = p[:max(b*geometry.BlockSize-offset, 0)], syscall.ENOSPC
				break
			}
			h.allocated[b] = true
		}
	}
	if h.coversData(h.disk.unreadableAt, offset, len(p)) {
		h.disk.unreadableAt = 0
	}
	if len(p) > 0 {
		h.put(p, offset)
	}
	return errors.Join(err, h.wait())
}

func (h *handle) Punch(offset, length int64) error {
	if err := h.wait(); err != nil {
		return err
	}
	h.put(make([]byte, length), offset)
	clear(h.allocated[offset/geometry.BlockSize:][:length/geometry.BlockSize])
	return h.wait()
}

func (h *handle) Grow(size int64, allocate bool) error {
	if err := h.wait(); err != nil {
		return err
	}
	if allocate && h.disk.full && len(h.current) == 0 {
		return syscall.ENOSPC
	}
	h.grow(size)
	if more := int(size/geometry.BlockSize) - len(h.allocated); !allocate && more > 0 {
		h.allocated = append(h.allocated, make([]bool, more)...)
	}
	return nil
}

// Sync, when it fails, does as Linux does: it gives up on the data and does not fail again for it.
func (h *handle) Sync() error {
	upTo, size := h.versions, len(h.current)
	if err := h.wait(); err != nil {
		return err
	}
	if c := h.process.clock; h.disk.failing && c.oneIn(2) {
		h.settle(upTo, func() bool { return c.oneIn(2) })
		return syscall.EIO
	}
	h.settle(upTo, func() bool { return true })
	h.syncedSize = max(h.syncedSize, size)
	return h.wait()
}

func (h *handle) Size() (int64, error) { return int64(len(h.current)), nil }

func (h *handle) Close() error { return nil }
