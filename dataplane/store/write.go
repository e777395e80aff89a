package store

import (
	"bytes"
	"errors"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store/wal"
)

// Write stores data. A bad block that it covers only in part stays bad.
func (d *Disk) Write(offset int64, data []byte) error {
	length := int64(len(data))
	if err := d.beforeChange(offset, length); err != nil {
		return err
	}
	head, body := geometry.Split(offset, length)
	if err := d.patch(offset, data[:head]); err != nil {
		return err
	}
	if err := d.writeBlocks((offset+head)/blockSize, data[head:head+body]); err != nil {
		return err
	}
	return d.patch(offset+head+body, data[head+body:])
}

// Zero makes a range read as zeros, and gives back the space of its whole blocks.
func (d *Disk) Zero(offset, length int64) error {
	if err := d.beforeChange(offset, length); err != nil {
		return err
	}
	head, body := geometry.Split(offset, length)
	if body > 0 {
		change := wal.Record{Kind: wal.Zero, First: (offset + head) / blockSize, Count: body / blockSize}
		if err := d.changeInPlace(change, func() error { return d.zeroImage(change) }); err != nil {
			return err
		}
	}
	if err := d.zeroPart(offset, head); err != nil {
		return err
	}
	return d.zeroPart(offset+head+body, length-head-body)
}

func (d *Disk) zeroPart(offset, length int64) error {
	if length == 0 || d.regions.list[offset/d.meta.region].is(geometry.Blank) {
		return nil
	}
	return d.patch(offset, zeroBlock[:length])
}

// Spoil records that the contents of some whole blocks have been lost, so that no
// crash can make them pass for torn. Their bytes stay, for whoever can use them.
func (d *Disk) Spoil(offset, length int64) error {
	// The journal would put an older entry over this one. And if the disk has failed to
	// write a page of sums, the blocks only seem lost, and a sync is how that comes out.
	if err := d.Drain(); err != nil {
		return err
	}
	if err := d.beforeChange(offset, length); err != nil {
		return err
	}
	change := wal.Record{Kind: wal.Spoil, First: offset / blockSize, Count: length / blockSize}
	return d.changeInPlace(change, func() error {
		if err := d.roomForSums(change.First, change.Count); err != nil {
			return err
		}
		return d.writeSums(change.First, bytes.Repeat(le.AppendUint32(nil, spoiltSum), int(change.Count)))
	})
}

// beforeChange has the snapshot points save what is in a range.
func (d *Disk) beforeChange(offset, length int64) error {
	if err := d.failure(); err != nil {
		return err
	}
	if !d.started.Load() {
		if err := d.start(); err != nil && !isFull(err) {
			return err
		}
	}
	return d.preserve(offset, length)
}

// writeBlocks logs a small write, and makes a large one in place.
func (d *Disk) writeBlocks(first int64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	sums := sumsOf(data)
	defer sums.Release()
	if int64(len(data)) <= d.files.Log.LargestWrite {
		// A full XFS refuses to allocate even what it has, so only a write in place shows whether room is needed.
		if err := d.logBlocks(first, data, sums.Bytes); !isFull(err) {
			return err
		}
	}
	change := wal.Record{Kind: wal.Write, First: first, Count: int64(len(data)) / blockSize}
	if spoilt, err := d.touchesSpoilt(change); err != nil {
		return err
	} else if spoilt {
		// If a crash kept its new entry and not its new bytes, a lost block would pass for torn.
		return d.logBlocks(first, data, sums.Bytes)
	}
	return d.changeInPlace(change, func() error { return d.writeImage(change, data, sums.Bytes) })
}

// patch changes part of one block. A fresh checksum would vouch for the rest of
// the block too, so a bad block stays as bad as it is.
func (d *Disk) patch(offset int64, part []byte) error {
	if len(part) == 0 {
		return nil
	}
	number := offset / blockSize
	block, entry := buffer.Get(blockSize), buffer.Get(sumSize)
	defer block.Release()
	defer entry.Release()
	if err := d.readBlocks(number, block.Bytes, entry.Bytes); errors.Is(err, ErrBadBlock) {
		return errors.New("cannot write part of a block: " + err.Error())
	} else if err != nil {
		return err
	}
	health := healthOf(block.Bytes, le.Uint32(entry.Bytes))
	copy(block.Bytes[offset%blockSize:], part)
	switch health {
	case geometry.Good:
		return d.writeBlocks(number, block.Bytes)
	case geometry.Torn:
		le.PutUint32(entry.Bytes, sumOf(block.Bytes)^tornMark)
	}
	return d.logBlocks(number, block.Bytes, entry.Bytes)
}

// logBlocks puts blocks in the log, from where write-back takes them to the image.
func (d *Disk) logBlocks(first int64, data, sums []byte) error {
	if !d.started.Load() {
		return errNoLog
	}
	if err := d.roomForWriteBack(first, int64(len(data))/blockSize); err != nil {
		return err
	}
	for len(data) > 0 {
		if err := d.keepUp(); err != nil {
			return err
		}
		count := min(int64(len(data)), d.files.Log.LargestWrite) / blockSize
		change := wal.Record{Kind: wal.Data, First: first, Count: count}
		if _, err := d.append(change, sums[:count*sumSize], data[:count*blockSize]); errors.Is(err, wal.ErrFull) {
			if err := d.reclaim(); err != nil {
				return err
			}
			continue
		} else if err != nil {
			return err
		}
		first, data, sums = first+count, data[count*blockSize:], sums[count*sumSize:]
	}
	return nil
}

// append fails with wal.ErrFull, or else fails the replica.
func (d *Disk) append(change wal.Record, sums, data []byte) (wal.Position, error) {
	d.dirty(change)
	at, err := d.log.Load().Append(change, sums, data)
	if errors.Is(err, wal.ErrFull) {
		return 0, err
	}
	d.changed(change, at)
	return at, d.fatal(err)
}
