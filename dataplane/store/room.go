package store

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

// Neighbours are the open replicas on one filesystem. A snapshot point's space is not booked,
// so all their snapshot points give way when any of them finds it full. Nil stands for none.
type Neighbours struct {
	mu    sync.Mutex
	disks map[*Disk]struct{}
}

// filesystems is by device number.
var filesystems lockedmap.Map[uint64, *Neighbours]

func neighboursOn(device uint64) *Neighbours {
	return filesystems.Ensure(device, func() *Neighbours { return &Neighbours{disks: map[*Disk]struct{}{}} })
}

func (n *Neighbours) set(d *Disk, open bool) {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if delete(n.disks, d); open {
		n.disks[d] = struct{}{}
	}
}

func (n *Neighbours) including(d *Disk) []*Disk {
	if n == nil {
		return []*Disk{d}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Keys(n.disks))
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// withRoom makes a change, which must be one that can be made twice. If the filesystem is full, it makes room and tries again.
func (d *Disk) withRoom(change func() error) error {
	err := change()
	if isFull(err) {
		d.makeRoom(err)
		err = change()
	}
	return err
}

// makeRoom returns once the snapshot points on the filesystem are gone, also those that another call was removing.
func (d *Disk) makeRoom(cause error) {
	for _, other := range d.files.Neighbours.including(d) {
		for _, c := range other.points.all() {
			_ = other.drop(c, cause) // That fails the other replica, and frees nothing.
		}
	}
}

// nearlyFull reports whether the filesystem could fill before a write-back.
func (d *Disk) nearlyFull() bool {
	free, total := d.files.Data.Space()
	return free < max(total/20, 2*d.files.Log.MostSize)
}

// roomForWriteBack comes before blocks are logged. On a nearly full filesystem it allocates them in the image,
// so that a write that finds no room is the one that fails. It asks the filesystem once for each batch.
func (d *Disk) roomForWriteBack(first, count int64) error {
	if !d.log.Load().Marks().Staging {
		if short := d.nearlyFull(); !d.short.Swap(short) && short {
			_ = d.writeBackAll() // What was logged with no allocation goes while there may still be room.
		}
	}
	if !d.short.Load() {
		return nil
	}
	sums := make([]byte, count*sumSize)
	if err := d.files.Sums.ReadAt(sums, first*sumSize); err != nil {
		return err
	}
	for i := range count {
		// Only a block of zeros can be a hole. And one that is logged already makes things no worse.
		if entry := le.Uint32(sums[i*sumSize:]); (entry == 0 || entry == spoiltSum) && !d.log.Load().Holds(first+i, first+i+1) {
			return d.withRoom(func() error {
				return errors.Join(d.roomForSums(first, count), d.files.Data.Allocate(first*blockSize, count*blockSize))
			})
		}
	}
	return nil
}

// writeEach writes logged blocks back one by one, to find those that have no room.
func (d *Disk) writeEach(blocks wal.Blocks, noRoom func(b wal.Block, data []byte, cause error) error) error {
	for i, b := range blocks.List {
		data := blocks.Bytes(i, i+1)
		err := d.writeImage(wal.Record{First: b.Number, Count: 1}, data, le.AppendUint32(nil, entryOf(b)))
		if isFull(err) {
			err = noRoom(b, data, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// relog moves a block that has no room in the image to the end of the log, so that it holds up no others.
func (d *Disk) relog(b wal.Block, data []byte, cause error) error {
	log, entry := d.log.Load(), le.AppendUint32(nil, entryOf(b))
	at, err := log.Relog(b, entry, data)
	if errors.Is(err, wal.ErrFull) {
		if err := d.checkpointIf(func(m wal.Marks) bool { return m.WrittenBack > m.Tail }); err != nil {
			return err
		}
		if at, err = log.Relog(b, entry, data); errors.Is(err, wal.ErrFull) {
			return cause
		}
	}
	raise(&d.relogged, int64(at))
	return d.fatal(err)
}

func (d *Disk) lastRelogged() wal.Position { return wal.Position(d.relogged.Load()) }

// roomForSums comes before blocks are written in the image, so that a full filesystem never leaves one without its checksum.
func (d *Disk) roomForSums(first, count int64) error {
	from, regions := d.regionsOf(first, count)
	for i := range regions {
		if r, offset := &regions[i], (from+int64(i))*d.meta.region; !r.hasRoom.Load() {
			err := d.files.Sums.Allocate(sumsSize(offset), sumsSize(min(d.meta.region, d.meta.size-offset)))
			if isFull(err) && d.sumsInUse(first, count) {
				return nil
			} else if err != nil {
				return err
			}
			r.hasRoom.Store(true)
		}
	}
	return nil
}

// sumsInUse reports whether each page of sums for some blocks has an entry, and so has its room.
func (d *Disk) sumsInUse(first, count int64) bool {
	room := make([]byte, pageSize)
	for page, end := geometry.Span(first, count, sumsInPage); page < end; page++ {
		entries := room[:min(pageSize, sumsSize(d.meta.size)-page*pageSize)]
		if d.files.Sums.ReadAt(entries, page*pageSize) != nil || buffer.IsZero(entries) {
			return false
		}
	}
	return true
}
