package s3store

import (
	"bytes"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// Write stores data. A bad block that it covers only in part stays bad.
func (s *Store) Write(offset int64, data []byte) error {
	head, body := geometry.Split(offset, int64(len(data)))
	if err := s.patch(offset, data[:head]); err != nil {
		return err
	}
	if err := s.writeBlocks((offset+head)/blockSize, data[head:head+body]); err != nil {
		return err
	}
	return s.patch(offset+head+body, data[head+body:])
}

func (s *Store) writeBlocks(first int64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	sums := make([]uint32, len(data)/blockSize)
	for i := range sums {
		sums[i] = sumOf(first+int64(i), data[i*blockSize:][:blockSize])
	}
	return s.change(func() {
		for i, sum := range sums {
			s.addBlock(kindWrite, first+int64(i), data[i*blockSize:][:blockSize], sum)
		}
	})
}

// Zero makes a range read as zeros. The space of its whole blocks comes back in time.
func (s *Store) Zero(offset, length int64) error {
	first, end := geometry.Span(offset, length, blockSize)
	var blank bool
	if s.locked(func() { blank = s.index.blank(first, end-first) }); blank {
		return s.Check()
	}
	head, body := geometry.Split(offset, length)
	if err := s.zeroPart(offset, head); err != nil {
		return err
	}
	if body > 0 {
		if err := s.change(func() { s.add(record{kindZero, (offset + head) / blockSize, body / blockSize}) }); err != nil {
			return err
		}
	}
	return s.zeroPart(offset+head+body, length-head-body)
}

// zeroPart zeroes part of one block, and leaves a Blank region Blank.
func (s *Store) zeroPart(offset, length int64) error {
	if length == 0 {
		return nil
	}
	var blank bool
	if s.locked(func() { blank = s.index.blank(offset/blockSize, 1) }); blank {
		return nil
	}
	return s.patch(offset, zeroBlock[:length])
}

// Spoil records that the contents of some whole blocks have been lost.
func (s *Store) Spoil(offset, length int64) error {
	return s.change(func() { s.add(record{kindSpoil, offset / blockSize, length / blockSize}) })
}

// Seal names the present contents of the region at offset. The generation goes with the
// next commit, as do all the changes before it.
func (s *Store) Seal(offset int64, generation geometry.Generation) error {
	return s.change(func() {
		s.add(record{kindSeal, offset / s.info.Region, int64(generation)})
		s.lastSeal = s.changes
	})
}

// patch changes part of one block. A true checksum would vouch for the rest of
// the block too, so a bad block gets a false one.
func (s *Store) patch(offset int64, part []byte) error {
	if len(part) == 0 {
		return nil
	}
	block, data, health := offset/blockSize, bytes.Clone(zeroBlock), make([]geometry.Health, 1)
	if err := s.Inspect(block*blockSize, data, health); err != nil {
		return err
	}
	if health[0] == geometry.Spoilt {
		return s.Spoil(block*blockSize, blockSize)
	}
	copy(data[offset%blockSize:], part)
	sum := sumOf(block, data)
	if health[0] != geometry.Good {
		sum = ^sum
	}
	return s.change(func() { s.addBlock(kindWrite, block, data, sum) })
}
