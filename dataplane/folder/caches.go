package folder

import (
	"io/fs"
	"os"
	"path/filepath"
)

// MakeCache returns the folder of a cache's share. The ID must be safe as a file name.
func (b Backend) MakeCache(id string) (string, error) {
	if err := b.Identify(); err != nil {
		return "", err
	}
	path := filepath.Join(b.Path, cachesName, id)
	return path, os.MkdirAll(path, 0o700)
}

// RemoveCache removes a cache's share, if there is one.
func (b Backend) RemoveCache(id string) error {
	return os.RemoveAll(filepath.Join(b.Path, cachesName, id))
}

// Caches lists the IDs of the caches that have a folder.
func (b Backend) Caches() ([]string, error) {
	return namesIn(filepath.Join(b.Path, cachesName), func(fs.DirEntry) bool { return true })
}
