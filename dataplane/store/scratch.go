package store

import (
	"errors"
	"os"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

// OpenScratch makes a blank replica whose files have no names by the time that they
// hold anything, so that it is never found and goes with its process. The folder is
// its own, and is removed. It takes no snapshot point, and makes none give way.
func OpenScratch(folder string, size int64) (*Disk, error) {
	if err := errors.Join(os.RemoveAll(folder), os.Mkdir(folder, 0o700)); err != nil {
		return nil, err
	}
	files, err := openFiles(folder, os.O_CREATE|os.O_EXCL)
	if gone := os.RemoveAll(folder); err != nil {
		return nil, err
	} else if gone != nil {
		return nil, errors.Join(gone, files.Close())
	}
	files.SnapshotPoints, files.Neighbours = nil, nil
	for _, f := range []File{files.Meta, files.Sums, files.Data, files.Journal.File} {
		f.(interface{ forgetName() }).forgetName()
	}
	var d *Disk
	if err = Format(files, ID{1}, size, geometry.Standard.Region); err == nil {
		d, err = Open(files, func() sync.Locker { return new(sync.Mutex) })
	}
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return d, nil
}

func (f *osFile) forgetName() { f.nameless = true }
