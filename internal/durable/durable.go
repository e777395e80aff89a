// Package durable writes files that a crash leaves whole or absent, and reads and
// writes JSON documents that name their format and version. It touches only the
// paths that it is given, and drafts beside them.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// DraftSuffix ends the name of the file that an interrupted Replace may leave.
const DraftSuffix = ".new"

// Replace gives a file new contents, whole or not at all, and syncs it and its
// folder. There may be one call at a time for a path.
func Replace(path string, data []byte) error {
	draft := path + DraftSuffix
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	return SyncFolder(filepath.Dir(path))
}

// Create makes a file that has its name only once it is whole and durable. It
// replaces none. Until then it is named by a pattern of os.CreateTemp.
func Create(path, pattern string, write func(*os.File) error) error {
	draft, err := os.CreateTemp(filepath.Dir(path), pattern)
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
	return SyncFolder(filepath.Dir(path))
}

// SyncFolder makes the names in a folder durable.
func SyncFolder(folder string) error {
	f, err := os.Open(folder)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
