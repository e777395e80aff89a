package store

import (
	"errors"

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
)

// File is what the store needs of a file. Reads and writes are whole or fail.
type File interface {
	ReadAt(p []byte, offset int64) error
	WriteAt(p []byte, offset int64) error
	// Punch makes a range read as zeros and gives its space back.
	Punch(offset, length int64) error
	// Allocate gives a range its room, where the filesystem can.
	Allocate(offset, length int64) error
	// Grow extends the file with zeros that take no room.
	Grow(size int64) error
	Sync() error
	// Size fails with ErrMissing once the file has been deleted.
	Size() (int64, error)
	Close() error
}

// Image is the file that holds the volume. All I/O to it is in whole, aligned blocks.
type Image interface {
	File
	// WriteAll writes parts that do not overlap, in any order.
	WriteAll([]aio.Part) error
	// Space is its filesystem's.
	Space() (free, total int64)
}

// Files are a replica's files.
type Files struct {
	Meta, Sums File
	Data       Image
	Journal    Journal
	// OpenLog opens the write-ahead log's file, which a replica of an earlier format lacks. If it is
	// asked to, it first makes sure that the file is there, durably. The caller closes it.
	OpenLog func(create bool) (File, error)
	Log     LogLimits
	// SnapshotPoints is nil for a replica that is to keep none.
	SnapshotPoints SnapshotPointFolder
	Neighbours     *Neighbours

	Async AsyncFiles
}

// Close closes them all.
func (f Files) Close() (err error) {
	if f.Journal.File != nil {
		err = f.Journal.File.Close()
	}
	return errors.Join(err, f.Data.Close(), f.Sums.Close(), f.Meta.Close())
}
