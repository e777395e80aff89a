package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// Read returns a range, if every block that it touches is Good.
func (d *Disk) Read(offset, length int64) (*buffer.Buffer, error) {
	first, end := geometry.Span(offset, length, blockSize)
	data := buffer.Get(int(end-first) * blockSize)
	sums := buffer.Get(int(end-first) * sumSize)
	defer sums.Release()
	err := d.readBlocks(first, data.Bytes, sums.Bytes)
	if err == nil {
		err = verify(first, data.Bytes, sums.Bytes)
	}
	if err != nil {
		data.Release()
		return nil, err
	}
	data.Bytes = data.Bytes[offset%blockSize:][:length]
	return data, nil
}

// readBlocks takes whole blocks and their entries from the log, and the rest from the image. It checks
// none, and fails with ErrBadBlock if the disk cannot read one.
func (d *Disk) readBlocks(first int64, data, sums []byte) (err error) {
	count := len(data) / blockSize
	var logged wal.Blocks
	if log := d.log.Load(); log != nil {
		if logged, err = log.Read(first, first+int64(count)); err != nil {
			return fmt.Errorf("%w: %w", ErrBadBlock, err)
		}
		defer logged.Release()
		d.salvage(logged)
	}
	if len(logged.List) < count {
		err = d.readImage(first, data, sums)
	}
	if errors.Is(err, ErrBadBlock) && len(logged.List) > 0 {
		// The sector may be one that the log has replaced.
		err = nil
		for i := 0; i < count && err == nil; i++ {
			err = d.readBlocks(first+int64(i), data[i*blockSize:][:blockSize], sums[i*sumSize:][:sumSize])
		}
		return err
	}
	for i, b := range logged.List {
		copy(data[(b.Number-first)*blockSize:], logged.Bytes(i, i+1))
		le.PutUint32(sums[(b.Number-first)*sumSize:], entryOf(b))
	}
	return err
}

// salvage takes from the image the blocks that are damaged in the log, but were written back before a crash.
func (d *Disk) salvage(logged wal.Blocks) {
	for i, b := range logged.List {
		if !b.Damaged || b.SumDamaged {
			continue
		}
		block := buffer.Get(blockSize)
		if d.files.Data.ReadAt(block.Bytes, b.Number*blockSize) == nil && sumOf(block.Bytes) == le.Uint32(b.Sum[:]) {
			copy(logged.Bytes(i, i+1), block.Bytes)
			logged.List[i].Damaged = false
		}
		block.Release()
	}
}

// entryOf is a logged block's entry in sums.
func entryOf(b wal.Block) uint32 {
	if b.Damaged {
		return spoiltSum
	}
	return le.Uint32(b.Sum[:])
}

func (d *Disk) readImage(first int64, data, sums []byte) error {
	if err := d.files.Sums.ReadAt(sums, first*sumSize); err != nil {
		return err
	}
	if err := d.files.Data.ReadAt(data, first*blockSize); err != nil {
		return fmt.Errorf("%w: %w", ErrBadBlock, err)
	}
	return nil
}

// Inspect reads whole blocks whatever their state, and says how each is. One
// that the disk cannot read comes back as zeros.
func (d *Disk) Inspect(offset int64, data []byte, health []geometry.Health) error {
	first, sums := offset/blockSize, buffer.Get(len(health)*sumSize)
	defer sums.Release()
	whole := d.readBlocks(first, data, sums.Bytes)
	if errors.Is(whole, ErrBadBlock) {
		if err := d.Check(); err != nil {
			return err
		}
	} else if whole != nil {
		return whole
	}
	for i := range health {
		number, block, entry := first+int64(i), data[i*blockSize:][:blockSize], sums.Bytes[i*sumSize:][:sumSize]
		if whole != nil && d.readBlocks(number, block, entry) != nil {
			clear(block)
			health[i] = geometry.Unreadable
		} else if health[i] = healthOf(block, le.Uint32(entry)); health[i] == geometry.Damaged && d.mayBeTorn(number) {
			health[i] = geometry.Torn
		}
	}
	return nil
}

// mayBeTorn reports whether a write to a block may have been cut short, with no mark on it to say so.
func (d *Disk) mayBeTorn(block int64) bool {
	return d.regions.list[block*blockSize/d.meta.region].unlogged.Load() ||
		slices.ContainsFunc(d.inPlace.unmarked, func(r wal.Record) bool { return r.First <= block && block < r.First+r.Count })
}
