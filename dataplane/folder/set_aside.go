package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/sluice-storage/sluice/internal/durable"
)

// forkSuffix ends the name of a replica that was set aside whole, for holding another history of its volume.
const forkSuffix = "-fork"

// KeepFork moves a replica out of the way, durably.
func (b Backend) KeepFork(volume string) error {
	if err := b.Identify(); err != nil {
		return err
	}
	_, err := b.setAside(volume, forkSuffix)
	return err
}

// setAside returns where the replica is now, if it has been moved.
func (b Backend) setAside(volume, suffix string) (string, error) {
	parent := filepath.Join(b.Path, setAsideName, volume)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", err
	}
	// Its new place must be durable before its old one can be given away.
	if err := errors.Join(durable.SyncFolder(b.Path), durable.SyncFolder(filepath.Dir(parent))); err != nil {
		return "", err
	}
	path := filepath.Join(parent, time.Now().UTC().Format("20060102T150405.000000000Z")+suffix)
	if err := os.Rename(b.replica(volume), path); err != nil {
		return "", err
	}
	return path, errors.Join(durable.SyncFolder(parent), durable.SyncFolder(filepath.Join(b.Path, replicasName)))
}

// Fork returns the folder, within the backend's, of the latest fork that is kept of a volume. It is empty if there is none.
func (b Backend) Fork(volume string) (string, error) {
	forks, err := namesIn(filepath.Join(b.Path, setAsideName, volume), func(e fs.DirEntry) bool { return strings.HasSuffix(e.Name(), forkSuffix) })
	if len(forks) == 0 {
		return "", err
	}
	return Place{Volume: volume, SetAside: forks[len(forks)-1]}.Path(), err
}
