package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/internal/durable"
)

const (
	pointPrefix = "cut-"
	// spareShare is the part of a filesystem that snapshot points leave to the volumes, whose room is booked.
	spareShare = 50
)

// pointFolder is a replica's own folder.
type pointFolder string

func (f pointFolder) path(name string) string { return filepath.Join(string(f), pointPrefix+name) }

func (f pointFolder) List() (names []string, err error) {
	entries, err := os.ReadDir(string(f))
	for _, e := range entries {
		if name, ok := strings.CutPrefix(e.Name(), pointPrefix); ok && pointName.MatchString(name) {
			names = append(names, name)
		}
	}
	return names, err
}

func (f pointFolder) Open(name string) (File, error)   { return f.open(name, 0) }
func (f pointFolder) Create(name string) (File, error) { return f.open(name, os.O_CREATE|os.O_EXCL) }
func (f pointFolder) Sync() error                      { return durable.SyncFolder(string(f)) }

func (f pointFolder) open(name string, flags int) (File, error) {
	file, err := openFile(f.path(name), flags)
	if err != nil {
		return nil, err
	}
	// After a failed sync the page cache holds clean pages that the disk does not.
	_ = unix.Fadvise(file.fd, 0, 0, unix.FADV_DONTNEED)
	return pointFile{file}, nil
}

func (f pointFolder) Remove(name string) error {
	if err := os.Remove(f.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// pointFile does not take a filesystem's last space.
type pointFile struct{ *osFile }

func (f pointFile) WriteAt(p []byte, offset int64) error {
	var stat unix.Statfs_t
	if unix.Fstatfs(f.fd, &stat) == nil && stat.Bavail < stat.Blocks/spareShare {
		return fmt.Errorf("less than %d%% of the backend's filesystem is free: %w", 100/spareShare, unix.ENOSPC)
	}
	return f.osFile.WriteAt(p, offset)
}
