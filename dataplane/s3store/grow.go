package s3store

import "fmt"

// Grow extends the replica with zeros, durably. A checkpoint has a generation for each
// region, so the size changes in the commit of a new one.
func (s *Store) Grow(size int64) error {
	info := s.Info()
	if size <= info.Size {
		return nil
	}
	if !fits(size, info.Region) {
		return fmt.Errorf("a replica in a bucket cannot grow to %d bytes: its size is a multiple of 4 KiB, up to 1 TiB", size)
	}
	s.locked(func() { s.index.grow(size) })
	if err := s.checkpoint(); err != nil {
		return s.fail(err)
	}
	s.locked(s.wake)
	return nil
}

func (x *index) grow(size int64) {
	larger := newIndex(size, x.regionBlocks*blockSize)
	copy(larger.generations, x.generations)
	copy(larger.pages, x.pages)
	x.blocks, x.generations, x.pages = larger.blocks, larger.generations, larger.pages
}
