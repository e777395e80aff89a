package dataplane

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/store"
)

// writeWhole makes a file that has its name only once it is whole and durable. It replaces none.
func writeWhole(path string, write func(*os.File) error) error {
	draft, err := os.CreateTemp(filepath.Dir(path), "sluice-export-*.partial")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(draft.Name()) }()
	if err = write(draft); err == nil {
		err = draft.Sync()
	}
	if err = errors.Join(err, draft.Close()); err != nil {
		return err
	}
	err = unix.Renameat2(unix.AT_FDCWD, draft.Name(), unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		// NFS lacks that flag, as FAT lacks links.
		err = unix.Link(draft.Name(), path)
	}
	if err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	return store.SyncFolder(filepath.Dir(path))
}
