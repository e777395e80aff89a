package store

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/geometry"
)

const (
	blockSize = geometry.BlockSize
	// spoiltSum stands in the place of a lost block's checksum.
	spoiltSum = 0x54534f4c // "LOST"
)

// ErrBadBlock means that a read met a block that is not Good.
var ErrBadBlock = errors.New("a block fails its checksum")

var (
	zeroBlock = buffer.Aligned(blockSize)
	zeroSum   = crc32.Checksum(zeroBlock, castagnoli)
)

func sumOf(block []byte) uint32 { return crc32.Checksum(block, castagnoli) ^ zeroSum }

// Read returns a range, if every block that it touches is Good.
func (d *Disk) Read(offset, length int64) (*buffer.Buffer, error) {
	first, end := geometry.Span(offset, length, blockSize)
	data := buffer.Get(int(end-first) * blockSize)
	sums := buffer.Get(int(end-first) * sumSize)
	defer sums.Release()
	err := d.files.Sums.ReadAt(sums.Bytes, first*sumSize)
	if err == nil {
		if cause := d.files.Data.ReadAt(data.Bytes, first*blockSize); cause != nil {
			err = fmt.Errorf("%w: %w", ErrBadBlock, cause)
		}
	}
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

func verify(first int64, data, sums []byte) error {
	for i := range len(data) / blockSize {
		if sumOf(data[i*blockSize:][:blockSize]) != le.Uint32(sums[i*sumSize:]) {
			return fmt.Errorf("%w at offset %d", ErrBadBlock, (first+int64(i))*blockSize)
		}
	}
	return nil
}

// Inspect reads whole blocks whatever their state, and says how each is. One
// that the disk cannot read comes back as zeros.
func (d *Disk) Inspect(offset int64, data []byte, health []geometry.Health) error {
	sums := buffer.Get(len(health) * sumSize)
	defer sums.Release()
	if err := d.files.Sums.ReadAt(sums.Bytes, sumsSize(offset)); err != nil {
		return err
	}
	whole := d.files.Data.ReadAt(data, offset) == nil
	if !whole {
		if err := d.Check(); err != nil {
			return err
		}
	}
	for i := range health {
		block, at := data[i*blockSize:][:blockSize], offset+int64(i)*blockSize
		switch {
		case !whole && d.files.Data.ReadAt(block, at) != nil:
			clear(block)
			health[i] = geometry.Unreadable
		case sumOf(block) == le.Uint32(sums.Bytes[i*sumSize:]):
			health[i] = geometry.Good
		case le.Uint32(sums.Bytes[i*sumSize:]) == spoiltSum:
			health[i] = geometry.Spoilt
		case d.regions[at/d.meta.region].mayBeTorn.Load():
			health[i] = geometry.Torn
		default:
			health[i] = geometry.Damaged
		}
	}
	return nil
}

// Write stores data. A bad block that it covers only in part stays bad.
func (d *Disk) Write(offset int64, data []byte) error {
	length := int64(len(data))
	if err := d.beforeChange(offset, length, false); err != nil {
		return err
	}
	head, body := geometry.Split(offset, length)
	err := d.patch(offset, data[:head])
	if err == nil {
		err = d.writeBlocks(offset+head, data[head:head+body])
	}
	if err == nil {
		err = d.patch(offset+head+body, data[head+body:])
	}
	return d.finish(offset, length, err)
}

// Spoil records that the contents of some whole blocks have been lost, so that no
// crash can make them pass for torn. Their bytes stay, for whoever can use them.
func (d *Disk) Spoil(offset, length int64) error {
	// The journal would put an older entry over this one. And if the disk has failed to
	// write a page of sums, the blocks only seem lost, and a sync is how that comes out.
	if err := d.settle(d.flushesBegun.Load() + 1); err != nil {
		return err
	}
	if err := d.beforeChange(offset, length, false); err != nil {
		return err
	}
	sums := bytes.Repeat(le.AppendUint32(nil, spoiltSum), int(length/blockSize))
	return d.finish(offset, length, d.writeSums(sums, offset))
}

// Zero makes a range read as zeros, and gives back the space of its whole blocks.
func (d *Disk) Zero(offset, length int64) error {
	if err := d.beforeChange(offset, length, true); err != nil {
		return err
	}
	head, body := geometry.Split(offset, length)
	err := d.zeroBlocks(offset+head, body)
	if err == nil {
		err = d.patch(offset, zeroBlock[:head])
	}
	if err == nil {
		err = d.patch(offset+head+body, zeroBlock[:length-head-body])
	}
	return d.finish(offset, length, err)
}

func (d *Disk) writeBlocks(offset int64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	if !buffer.IsAligned(data) {
		aligned := buffer.Get(len(data))
		defer aligned.Release()
		copy(aligned.Bytes, data)
		data = aligned.Bytes
	}
	sums := buffer.Get(len(data) / blockSize * sumSize)
	defer sums.Release()
	for i := range len(data) / blockSize {
		le.PutUint32(sums.Bytes[i*sumSize:], sumOf(data[i*blockSize:][:blockSize]))
	}
	err := d.files.Data.WriteAt(data, offset)
	if err != nil && isFull(err) {
		d.makeRoom(err)
		err = d.files.Data.WriteAt(data, offset)
	}
	if err != nil {
		return err
	}
	return d.writeSums(sums.Bytes, offset)
}

func (d *Disk) zeroBlocks(offset, length int64) error {
	if length == 0 {
		return nil
	}
	if err := d.files.Data.Punch(offset, length); err != nil {
		return err
	}
	sums := buffer.Get(int(sumsSize(length)))
	defer sums.Release()
	clear(sums.Bytes)
	return d.writeSums(sums.Bytes, offset)
}

// patch changes part of one block. A fresh checksum would vouch for the rest of
// the block too, so a bad block keeps the one it has.
func (d *Disk) patch(offset int64, part []byte) error {
	if len(part) == 0 {
		return nil
	}
	start := offset &^ (blockSize - 1)
	block, sum := buffer.Get(blockSize), buffer.Get(sumSize)
	defer block.Release()
	defer sum.Release()
	if err := d.files.Sums.ReadAt(sum.Bytes, sumsSize(start)); err != nil {
		return err
	}
	if err := d.files.Data.ReadAt(block.Bytes, start); err != nil {
		return err
	}
	good := sumOf(block.Bytes) == le.Uint32(sum.Bytes)
	copy(block.Bytes[offset-start:], part)
	if !good {
		return d.files.Data.WriteAt(block.Bytes, start)
	}
	return d.writeBlocks(start, block.Bytes)
}
