package store

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/durable"
)

// Create makes a blank replica with a new ID in a folder that does not exist.
// After a crash the folder is either whole or absent.
func Create(folder string, size int64) error {
	draft := DraftOf(folder)
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := os.Mkdir(draft, 0o700); err != nil {
		return err
	}
	files, err := openFiles(draft, os.O_CREATE|os.O_EXCL)
	if err == nil {
		var id ID
		_, _ = rand.Read(id[:]) // It never fails.
		err = errors.Join(Format(files, id, size, geometry.Standard.Region), files.Close(), durable.SyncFolder(draft))
	}
	if err == nil {
		err = os.Rename(draft, folder)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(draft))
	}
	return durable.SyncFolder(filepath.Dir(folder))
}

// DraftOf returns where Create puts a replica together.
func DraftOf(folder string) string {
	return filepath.Join(filepath.Dir(folder), "."+filepath.Base(folder))
}

// OpenFolder opens the replica in a folder.
func OpenFolder(folder string) (*Disk, error) {
	// The process that made the folder may have died before its name was durable.
	if err := durable.SyncFolder(filepath.Dir(folder)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	files, err := openFiles(folder, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if _, statErr := os.Stat(folder); statErr == nil {
			return nil, unusable(err.Error())
		}
		return nil, ErrMissing
	}
	if err != nil {
		return nil, err
	}
	d, err := Open(files, newMutex)
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return d, nil
}

func openFiles(folder string, flags int) (Files, error) {
	meta, err := openFile(filepath.Join(folder, "meta"), flags)
	if err != nil {
		return Files{}, err
	}
	sums, err := openFile(filepath.Join(folder, "sums"), flags)
	if err != nil {
		return Files{}, errors.Join(err, meta.Close())
	}
	data, err := openFile(filepath.Join(folder, "data.img"), flags)
	if err != nil {
		return Files{}, errors.Join(err, meta.Close(), sums.Close())
	}
	files := Files{Meta: meta, Sums: sums, Data: data, SnapshotPoints: pointFolder(folder)}
	all := []*osFile{meta, sums, data}
	if journal, err := openFile(filepath.Join(folder, "journal"), flags); err == nil {
		files.Journal, all = Journal{journal, standardJournal}, append(all, journal)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return Files{}, errors.Join(err, files.Close())
	}
	for _, f := range all {
		if err := f.claim(); err != nil {
			return Files{}, errors.Join(err, files.Close())
		}
	}
	var stat unix.Stat_t
	if err := unix.Fstat(data.fd, &stat); err != nil {
		return Files{}, errors.Join(err, files.Close())
	}
	files.Neighbours = neighboursOn(stat.Dev)
	// A filesystem without direct I/O is slower to schedule, but as safe.
	lane := aio.NextLane(stat.Dev)
	files.Log, files.OpenLog = standardLog, func(create bool) (File, error) { return openLog(folder, create, lane) }
	if data.goDirect() == nil {
		files.Data = directFile{data, lane}
		files.Async = AsyncFiles{Queue: lane.Queue(), Sums: sums.fd, Data: data.fd}
	}
	return files, nil
}

func openLog(folder string, create bool, lane *aio.Lane) (File, error) {
	flags := 0
	if create {
		flags = os.O_CREATE
	}
	f, err := openFile(filepath.Join(folder, "wal"), flags)
	if err != nil {
		return nil, err
	}
	if err = f.claim(); err == nil && create {
		err = durable.SyncFolder(folder)
	}
	switch {
	case err != nil:
		return nil, errors.Join(err, f.Close())
	case f.goDirect() == nil:
		return directFile{f, lane}, nil
	}
	return f, nil
}

// OpenScratch makes a blank replica whose files have no names by the time that they
// hold any data, so that it is never found and goes with its process. The folder is
// its own, and is removed. It takes no snapshot point, and makes none give way.
func OpenScratch(folder string, size, logSize int64) (_ *Disk, err error) {
	if err := errors.Join(os.RemoveAll(folder), os.Mkdir(folder, 0o700)); err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(folder) }() // The next call tries again.
	files, err := openFiles(folder, os.O_CREATE|os.O_EXCL)
	if err != nil {
		return nil, err
	}
	files.SnapshotPoints, files.Neighbours = nil, nil
	files.Log.LeastSize = max(logSize, standardLog.LeastSize)
	files.Log.MostSize = files.Log.LeastSize
	var d *Disk
	if err = Format(files, ID{1}, size, geometry.Standard.Region); err == nil {
		d, err = Open(files, newMutex)
	}
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	for _, f := range []File{files.Meta, files.Sums, files.Data, files.Journal.File, d.logFile} {
		f.(interface{ forgetName() }).forgetName()
	}
	return d, nil
}

func (f *osFile) forgetName() { f.nameless = true }

func newMutex() sync.Locker { return new(sync.Mutex) }
