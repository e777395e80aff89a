// Package folder lays out a disk backend's folder:
//
//	backend.json            {"format": "sluice-backend", "version": 1, "id", "backend", "node"}
//	replicas/VOLUME/        a replica, as package store describes
//	set-aside/VOLUME/TIME/  a replica that could not be used, kept until its volume is deleted
//	caches/ID/              lent to package cachefs, for its share of a cache volume
//	.probe/                 for a moment, the empty files of a replica that measures the disk
//
// backend.json tells the disk from the empty folder that it is mounted on. A
// replica counts as missing only where that file is found. The package touches
// nothing outside the folder.
package folder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/durable"
)

const (
	markerName   = "backend.json"
	replicasName = "replicas"
	setAsideName = "set-aside"
	lentName     = "caches"
	probeName    = ".probe"
)

var (
	// ErrMissing means that the folder is absent, or is not the backend's.
	ErrMissing = errors.New("the backend's folder is missing")
	// ErrReadOnly means that the folder cannot be written.
	ErrReadOnly = errors.New("the backend's folder is read-only")
	// ErrInUse means that the folder is another backend's.
	ErrInUse = errors.New("the folder belongs to another backend")
)

var markerStamp = durable.Stamp{Format: "sluice-backend", Version: 1}

// Owner is the backend that a folder belongs to.
type Owner struct {
	Backend string `json:"backend"`
	Node    string `json:"node"`
}

type marker struct {
	durable.Stamp
	ID string `json:"id"`
	Owner
}

// Claim makes a folder a backend's, and returns its ID. A folder that was left
// empty by a backend of this node, whose ID is not taken, may be claimed again.
func Claim(path string, owner Owner, taken []string) (string, error) {
	if err := checkWritable(path); err != nil {
		return "", err
	}
	m, found, err := durable.ReadJSON[marker](filepath.Join(path, markerName), markerStamp)
	if err != nil {
		return "", err
	}
	if found && m.Owner == owner {
		return m.ID, nil
	}
	if found {
		volumes, err := Backend{Path: path}.volumes()
		if err != nil {
			return "", err
		}
		if m.Node != owner.Node || len(volumes) > 0 || slices.Contains(taken, m.ID) {
			return "", fmt.Errorf("%w: %s in it names %s on %s; choose another folder", ErrInUse, markerName, m.Backend, m.Node)
		}
	}
	m = marker{Stamp: markerStamp, ID: strings.ToLower(rand.Text()), Owner: owner}
	return m.ID, durable.WriteJSON(filepath.Join(path, markerName), m)
}

func checkFolder(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) || err == nil && !info.IsDir() {
		return ErrMissing
	}
	return err
}

func checkWritable(path string) error {
	if err := checkFolder(path); err != nil {
		return err
	}
	err := unix.Access(path, unix.W_OK)
	if errors.Is(err, unix.EROFS) || errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w (%v): mount it for writing, and look in the kernel's log for disk errors", ErrReadOnly, err)
	}
	return err
}

// Backend is a folder that has been claimed. Volume names must be safe as file names.
type Backend struct{ Path, ID string }

// Identify checks that the folder is the one that was claimed.
func (b Backend) Identify() error {
	if err := checkFolder(b.Path); err != nil {
		return err
	}
	m, found, err := durable.ReadJSON[marker](filepath.Join(b.Path, markerName), markerStamp)
	switch {
	case err != nil:
		return err
	case !found:
		return fmt.Errorf("%w: it has no %s; mount the disk that was there", ErrMissing, markerName)
	case m.ID != b.ID:
		return fmt.Errorf("%w: its %s is that of %s on %s; mount the disk that was there", ErrInUse, markerName, m.Backend, m.Node)
	}
	return nil
}

// Check says whether the folder can be used, and how large its filesystem is.
func (b Backend) Check() (total, free int64, err error) {
	if err := b.Identify(); err != nil {
		return 0, 0, err
	}
	if err := checkWritable(b.Path); err != nil {
		return 0, 0, err
	}
	var stat unix.Statfs_t
	err = unix.Statfs(b.Path, &stat)
	return int64(stat.Blocks) * stat.Frsize, int64(stat.Bavail) * stat.Frsize, err
}

// Release gives up a folder that holds no replica.
func (b Backend) Release() error {
	if _, _, err := b.Check(); err != nil {
		return err
	}
	volumes, err := b.volumes()
	if err != nil {
		return err
	}
	if len(volumes) > 0 {
		return fmt.Errorf("the folder still holds %d replicas, such as %s", len(volumes), volumes[0])
	}
	if err := errors.Join(os.RemoveAll(b.LentPath()), os.RemoveAll(filepath.Join(b.Path, probeName))); err != nil {
		return err
	}
	_ = os.Remove(filepath.Join(b.Path, replicasName)) // Only if it is there and empty.
	return os.Remove(filepath.Join(b.Path, markerName))
}

// namesIn lists some of a folder's entries, in order. One that is absent has none.
func namesIn(path string, wanted func(fs.DirEntry) bool) (names []string, err error) {
	entries, err := os.ReadDir(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		if wanted(e) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// visible passes over drafts.
func visible(e fs.DirEntry) bool { return !strings.HasPrefix(e.Name(), ".") }

func (b Backend) volumes() ([]string, error) {
	return namesIn(filepath.Join(b.Path, replicasName), visible)
}

func (b Backend) replica(volume string) string { return filepath.Join(b.Path, replicasName, volume) }

// Open opens a volume's replica.
func (b Backend) Open(volume string) (*store.Disk, error) {
	if err := b.Identify(); err != nil {
		return nil, err
	}
	return store.OpenFolder(b.replica(volume))
}

// OpenScratch makes a replica that is no volume's, and that leaves nothing behind. There may be one call at a time.
func (b Backend) OpenScratch(size, logSize int64) (*store.Disk, error) {
	if err := b.Identify(); err != nil {
		return nil, err
	}
	return store.OpenScratch(filepath.Join(b.Path, probeName), size, logSize)
}

// Create makes a blank replica. Whatever is in its place is set aside first.
func (b Backend) Create(volume string, size int64) (setAside string, err error) {
	if err := b.Identify(); err != nil {
		return "", err
	}
	if _, err := os.Lstat(b.replica(volume)); err == nil {
		if setAside, err = b.setAside(volume, ""); err != nil {
			return setAside, err
		}
	}
	if err := os.MkdirAll(filepath.Join(b.Path, replicasName), 0o700); err != nil {
		return setAside, err
	}
	if err := durable.SyncFolder(b.Path); err != nil {
		return setAside, err
	}
	return setAside, store.Create(b.replica(volume), size)
}

// Remove removes a replica, and with purge all that was set aside of its volume.
func (b Backend) Remove(volume string, purge bool) error {
	if err := b.Identify(); err != nil {
		return err
	}
	// It goes in one step, so that half of it is never taken for a damaged replica.
	draft := store.DraftOf(b.replica(volume))
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := os.Rename(b.replica(volume), draft); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if purge {
		if err := os.RemoveAll(filepath.Join(b.Path, setAsideName, volume)); err != nil {
			return err
		}
		_ = os.Remove(filepath.Join(b.Path, setAsideName)) // Only if it is there and empty.
	}
	if err := durable.SyncFolder(filepath.Dir(draft)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// LentPath is the folder for files that are no volume's and can be made again. It need not exist.
func (b Backend) LentPath() string { return filepath.Join(b.Path, lentName) }
