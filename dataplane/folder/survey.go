package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/internal/durable"
)

// Contents is what lies in a folder, whoever has claimed it.
type Contents struct {
	// ID and Owner are those in its backend.json. They are empty if it has none.
	ID string
	Owner
	// Empty is set if it has no more than a new filesystem, or an interrupted claim, leaves.
	Empty bool
	// Volumes are those of which it has a replica.
	Volumes []string
}

// Survey looks into a folder, and changes nothing.
func Survey(path string) (Contents, error) {
	if err := checkFolder(path); err != nil {
		return Contents{}, err
	}
	m, _, errMarker := durable.ReadJSON[marker](filepath.Join(path, markerName), markerStamp)
	entries, errEntries := os.ReadDir(path)
	volumes, errVolumes := Backend{Path: path}.volumes()
	empty := !slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		return e.Name() != "lost+found" && e.Name() != markerName+durable.DraftSuffix
	})
	return Contents{ID: m.ID, Owner: m.Owner, Empty: empty, Volumes: volumes}, errors.Join(errMarker, errEntries, errVolumes)
}

// Footprint is the space of some sparse files.
type Footprint struct {
	// Size is that of the largest, which for a replica is the volume's.
	Size int64
	// Taken is what they all take of the disk.
	Taken int64
}

// Footprints measures each replica, and all that has been set aside.
func (b Backend) Footprints() (replicas map[string]Footprint, setAside int64, err error) {
	if err := b.Identify(); err != nil {
		return nil, 0, err
	}
	volumes, err := b.volumes()
	if err != nil {
		return nil, 0, err
	}
	replicas = make(map[string]Footprint, len(volumes))
	for _, volume := range volumes {
		replicas[volume] = b.Footprint(volume)
	}
	return replicas, Measure(filepath.Join(b.Path, setAsideName)).Taken, nil
}

// Footprint measures one replica.
func (b Backend) Footprint(volume string) Footprint { return Measure(b.replica(volume)) }

// Measure takes in all the files below a folder. It passes over what goes meanwhile, or cannot be read. One bad image must not fail its backend.
func Measure(root string) (f Footprint) {
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		// To ask for a file's times would cost its next sync a write of the inode.
		var stat unix.Statx_t
		if err == nil && entry.Type().IsRegular() && unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_SIZE|unix.STATX_BLOCKS, &stat) == nil {
			f.Size, f.Taken = max(f.Size, int64(stat.Size)), f.Taken+512*int64(stat.Blocks)
		}
		return nil
	})
	return f
}
