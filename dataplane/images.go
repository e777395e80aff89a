package dataplane

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/durable"
)

// Images lists all that a backend's folder holds, whether or not the cluster knows of it.
func (n *Node) Images(backend string) ([]folder.Place, error) {
	b, err := n.backend(backend)
	if err != nil {
		return nil, err
	}
	places, err := b.folder.Places()
	return slices.DeleteFunc(places, func(p folder.Place) bool { return p.Check() != nil }), err
}

// EraseImage removes one version of an image. It calls allowed at the last moment,
// when the image can no longer be opened or made again.
func (n *Node) EraseImage(backend string, place folder.Place, version string, allowed func() error) error {
	return n.dispose(backend, place, version, allowed, func(b folder.Backend) error { return b.Erase(place) })
}

// SetImageAside is EraseImage, but keeps a volume's replica as a fork.
func (n *Node) SetImageAside(backend, volume, version string, allowed func() error) error {
	return n.dispose(backend, folder.Place{Volume: volume}, version, allowed, func(b folder.Backend) error { return b.KeepFork(volume) })
}

func (n *Node) dispose(backend string, place folder.Place, version string, allowed func() error, move func(folder.Backend) error) error {
	r, err := n.replica(backend, place.Volume)
	if err = errors.Join(err, place.Check()); err != nil {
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
			return images.ErrChanged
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

// Examine looks at an image. It writes nothing, and leaves no file open.
func (n *Node) Examine(backend string, place folder.Place) (images.Image, error) {
	b, err := n.backend(backend)
	if err = errors.Join(err, place.Check()); err != nil {
		return images.Image{}, err
	}
	if err := b.folder.Identify(); err != nil {
		return images.Image{}, err
	}
	return images.Examine(filepath.Join(b.Path, place.Path()), place.Volume)
}

// Describe keeps a volume's description beside its replica. It writes only if that has changed.
func (n *Node) Describe(backend, volume string, description json.RawMessage) error {
	r, err := n.replica(backend, volume)
	if err != nil {
		return err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	if err := r.backend.folder.Identify(); err != nil {
		return err
	}
	path := filepath.Join(r.backend.Path, folder.Place{Volume: volume}.Path(), images.DescriptionName)
	stored, _ := os.ReadFile(path) // One that cannot be read is replaced.
	next, err := images.NextDescription(stored, description)
	if next == nil {
		return err
	}
	return durable.Replace(path, next)
}
