package wal

import (
	"errors"
	"slices"
	"syscall"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// writeUnused gives the ring its room. Space that is only allocated would cost each first write a sync of the filesystem's journal.
func writeUnused(f File, from, to int64) error {
	unused := buffer.Get(int(min(to-from, 1<<20)))
	defer unused.Release()
	clear(unused.Bytes)
	stamp{}.apply(unused.Bytes)
	for ; from < to; from += int64(len(unused.Bytes)) {
		if err := f.WriteAt(unused.Bytes[:min(to-from, int64(len(unused.Bytes)))], from); err != nil {
			return err
		}
	}
	return nil
}

// transfer reads or writes whole pages from a position on, round the end of the ring.
func transfer(move func([]byte, int64) error, p []byte, at, ring Position) error {
	page := at % ring
	toEnd := min(len(p), int(ring-page)*pageSize)
	if err := move(p[:toEnd], Overhead+int64(page)*pageSize); err != nil || toEnd == len(p) {
		return err
	}
	return move(p[toEnd:], Overhead)
}

// readPages gives a page that the disk cannot read as a damaged one. But a disk that
// fails every read may mend, so a page counts as bad only between two reads that work.
func readPages(f File, p []byte, at, ring Position) error {
	if transfer(f.ReadAt, p, at, ring) == nil {
		return nil
	}
	other := buffer.Get(pageSize)
	defer other.Release()
	works := func() bool { return f.ReadAt(other.Bytes, 0) == nil || f.ReadAt(other.Bytes, pageSize) == nil }
	for page := range slices.Chunk(p, pageSize) {
		err := transfer(f.ReadAt, page, at, ring)
		if errors.Is(err, syscall.EIO) && works() {
			if err = transfer(f.ReadAt, page, at, ring); errors.Is(err, syscall.EIO) && works() {
				clear(page)
				err = nil
			}
		}
		if at++; err != nil {
			return err
		}
	}
	return nil
}
