package sim

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/geometry"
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
	// sudden has a disk that is full say that it has room, as one does that fills just after it was asked.
	sudden bool
	// panicAt makes data I/O that covers an offset panic, if it is positive.
	panicAt int64
	// unreadableAt makes reads of data that cover an offset fail until it is written, if it is positive.
	unreadableAt int64
	// inspected counts the bytes of data read.
	inspected int64
}

// file keeps what a power cut would leave apart from what a read would see.
type file struct {
	current, durable []byte
	// unsynced is every version of a sector since it was last synced, oldest first.
	unsynced []sectorVersion
	versions uint64
	// syncedSize is the least that a power cut leaves of its length.
	syncedSize int
	// allocated is set for each block of a sparse file that takes space. Any other has all its room.
	sparse    bool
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

func (f *file) clone() *file {
	c := *f
	c.current, c.durable, c.unsynced, c.allocated = slices.Clone(f.current), slices.Clone(f.durable), slices.Clone(f.unsynced), slices.Clone(f.allocated)
	return &c
}

// handle is a store.Image.
type handle struct {
	*file
	process *process
	disk    *disk
	// written, if set, hears of each write.
	written func(p []byte, offset int64)
}

func (h *handle) beside(f *file) *handle { return &handle{file: f, process: h.process, disk: h.disk} }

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
	if h.disk.full && len(h.current) == 0 {
		return syscall.ENOSPC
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
	if h.written != nil {
		h.written(p, offset)
	}
	return errors.Join(err, h.wait())
}

func (h *handle) WriteAll(parts []aio.Part) (err error) {
	for _, i := range h.process.clock.rand.Perm(len(parts)) {
		err = errors.Join(err, h.WriteAt(parts[i].Bytes, parts[i].Offset))
	}
	return err
}

func (h *handle) Space() (free, total int64) {
	if h.disk.full && !h.disk.sudden {
		return 0, 0
	}
	return math.MaxInt64, math.MaxInt64
}

func (h *handle) Punch(offset, length int64) error {
	if err := h.wait(); err != nil {
		return err
	}
	h.put(make([]byte, length), offset)
	if h.sparse {
		clear(h.allocated[offset/geometry.BlockSize:][:length/geometry.BlockSize])
	}
	return h.wait()
}

// Allocate fails on a full disk even for room that the file has, as on XFS.
func (h *handle) Allocate(offset, length int64) error {
	if err := h.wait(); err != nil {
		return err
	}
	if h.disk.full {
		return syscall.ENOSPC
	}
	for b := offset / blockSize; h.sparse && b < (offset+length)/blockSize; b++ {
		h.allocated[b] = true
	}
	return nil
}

func (h *handle) Grow(size int64) error {
	if err := h.wait(); err != nil {
		return err
	}
	h.grow(size)
	if more := int(size/geometry.BlockSize) - len(h.allocated); h.sparse && more > 0 {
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
