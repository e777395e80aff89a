package dataplane

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// ImagePlace is where a backend has an image.
type ImagePlace = folder.Place

var (
	// ErrNoImage means that a backend answers, and has nothing in a place.
	ErrNoImage = errors.New("there is no such image")
	// ErrImageChanged means that an image is not, or is no longer, the version that was meant.
	ErrImageChanged = errors.New("the image has changed")
)

// Image is what can be told of a replica without changing it.
type Image struct {
	// Version differs once anything else is in its place.
	Version string
	// Fault says why it cannot be used. It may still have a Memory.
	Fault string
	// Volume is the one that it remembers being of, if an engine has told it.
	Volume string
	Memory lineage.Replica
	// Digest is the same for two replicas only if they hold the same bytes. It is empty
	// for one that was left in mid-write.
	Digest string
	// Blank is set if it is known to hold only zeros.
	Blank bool
	// Filesystem is ext4 or xfs, if it starts as one of them does.
	Filesystem string
	// StoredBytes is the space that it takes on a disk.
	StoredBytes int64
	// Description is nil if it has none that can be read.
	Description *Description
}

// readOnly is a replica of either store, opened so that nothing in it changes.
type readOnly interface {
	Info() store.Info
	Memory() store.Memory
	Generations() []geometry.Generation
	Empty(offset, length int64) bool
	Inspect(offset int64, data []byte, health []geometry.Health) error
	Close() error
}

// examine fills in what an open replica tells.
func (i *Image) examine(r readOnly) {
	i.Volume, i.Memory = r.Memory().Volume, r.Memory().Of(r.Info())
	generations := r.Generations()
	i.Blank = !slices.ContainsFunc(generations, func(m geometry.Generation) bool { return m != geometry.Blank })
	if !slices.Contains(generations, geometry.Dirty) {
		table, _ := binary.Append(nil, binary.LittleEndian, generations) // Numbers always encode.
		i.Digest = digestOf(table)
	}
	const ext4Magic = 1080
	first := make([]byte, geometry.BlockSize)
	switch err := r.Inspect(0, first, make([]geometry.Health, 1)); {
	case err != nil:
	case string(first[:4]) == "XFSB":
		i.Filesystem = "xfs"
	case binary.LittleEndian.Uint16(first[ext4Magic:]) == 0xef53:
		i.Filesystem = "ext4"
	}
}

// examineAs is examine for one that was found under a volume's name. It closes the replica.
func (i *Image) examineAs(volume string, r readOnly) error {
	if err := r.Memory().CheckVolume(volume); err != nil {
		i.Fault, i.Description = err.Error(), nil
	} else {
		i.examine(r)
	}
	return r.Close()
}

func checkPlace(place ImagePlace) error {
	if place.SetAside != "" && (place.SetAside[0] == '.' || filepath.Base(place.SetAside) != place.SetAside || !filepath.IsLocal(place.SetAside)) {
		return fmt.Errorf("%.300q cannot name an image that was set aside", place.SetAside)
	}
	return checkName(place.Volume)
}

// Images lists all that a backend's folder holds, whether or not the cluster knows of it.
func (n *Node) Images(backend string) ([]ImagePlace, error) {
	b, err := n.backend(backend)
	if err != nil {
		return nil, err
	}
	places, err := b.folder.Places()
	return slices.DeleteFunc(places, func(p ImagePlace) bool { return checkPlace(p) != nil }), err
}

// Examine looks at an image. It writes nothing, and leaves no file open.
func (n *Node) Examine(backend string, place ImagePlace) (image Image, err error) {
	b, err := n.backend(backend)
	if err = errors.Join(err, checkPlace(place)); err != nil {
		return image, err
	}
	if err := b.folder.Identify(); err != nil {
		return image, err
	}
	path := filepath.Join(b.Path, place.Path())
	if image.Version, err = store.Version(path); errors.Is(err, fs.ErrNotExist) {
		return image, ErrNoImage
	} else if err != nil {
		return image, err
	}
	image.StoredBytes = folder.Measure(path).Taken
	if stored, err := os.ReadFile(filepath.Join(path, descriptionName)); err == nil {
		image.Description, _ = decodeDescription(stored) // It then has none.
	}
	r, err := store.OpenReadOnly(path)
	if err != nil {
		image.Fault = err.Error()
		return image, nil
	}
	if len(r.Notes) > 0 {
		image.Fault = r.Notes[0]
	}
	err = image.examineAs(place.Volume, r)
	return image, err
}

// EraseImage removes one version of an image. It calls allowed at the last moment,
// when the image can no longer be opened or made again.
func (n *Node) EraseImage(backend string, place ImagePlace, version string, allowed func() error) error {
	return n.dispose(backend, place, version, allowed, func(b folder.Backend) error { return b.Erase(place) })
}

// SetImageAside is EraseImage, but keeps a volume's replica as a fork.
func (n *Node) SetImageAside(backend, volume, version string, allowed func() error) error {
	return n.dispose(backend, ImagePlace{Volume: volume}, version, allowed, func(b folder.Backend) error { return b.KeepFork(volume) })
}

func (n *Node) dispose(backend string, place ImagePlace, version string, allowed func() error, move func(folder.Backend) error) error {
	r, err := n.replica(backend, place.Volume)
	if err = errors.Join(err, checkPlace(place)); err != nil {
		return err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	if err := allowed(); err != nil {
		return err
	}
	moveIfSame := func() error {
		if now, err := store.Version(filepath.Join(r.backend.Path, place.Path())); err != nil {
			return err
		} else if now != version {
			return ErrImageChanged
		}
		return move(r.backend.folder)
	}
	switch {
	case place.SetAside != "":
		return moveIfSame()
	case r.holders.Load() > 0:
		// An engine runs on when its record has been lost.
		return errors.New("an engine is using it; end the volume's pods first")
	}
	return r.withdraw(moveIfSame)
}

func digestOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:16])
}
