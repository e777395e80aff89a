package folder

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/sluice-storage/sluice/internal/durable"
)

// Place is where a backend has an image. Its parts must be safe as file names.
type Place struct {
	Volume string
	// SetAside is the image's folder under set-aside/VOLUME. It is empty for the one under replicas.
	SetAside string
}

// Path is the image's folder, below the backend's.
func (p Place) Path() string {
	if p.SetAside == "" {
		return filepath.Join(replicasName, p.Volume)
	}
	return filepath.Join(setAsideName, p.Volume, p.SetAside)
}

// Places lists every image, sound or not.
func (b Backend) Places() (places []Place, err error) {
	if err := b.Identify(); err != nil {
		return nil, err
	}
	volumes, err := foldersIn(filepath.Join(b.Path, replicasName))
	if err != nil {
		return nil, err
	}
	for _, volume := range volumes {
		places = append(places, Place{Volume: volume})
	}
	if volumes, err = foldersIn(filepath.Join(b.Path, setAsideName)); err != nil {
		return nil, err
	}
	for _, volume := range volumes {
		names, err := foldersIn(filepath.Join(b.Path, setAsideName, volume))
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			places = append(places, Place{Volume: volume, SetAside: name})
		}
	}
	return places, nil
}

func foldersIn(path string) ([]string, error) {
	return namesIn(path, func(e fs.DirEntry) bool { return e.IsDir() && visible(e) })
}

// Erase removes one image, and no other of its volume. What an interrupted call
// leaves stays in its place, where it is found as a damaged image.
func (b Backend) Erase(place Place) error {
	if err := b.Identify(); err != nil {
		return err
	}
	path := filepath.Join(b.Path, place.Path())
	if err := os.RemoveAll(path); err != nil {
		return err
	}
	if err := durable.SyncFolder(filepath.Dir(path)); err != nil || place.SetAside == "" {
		return err
	}
	// Each goes only if it is empty.
	_ = os.Remove(filepath.Dir(path))
	_ = os.Remove(filepath.Join(b.Path, setAsideName))
	return nil
}

// Check fails for a place that could lead out of the backend's folder.
func (p Place) Check() error {
	if p.SetAside != "" && (p.SetAside[0] == '.' || filepath.Base(p.SetAside) != p.SetAside || !filepath.IsLocal(p.SetAside)) {
		return fmt.Errorf("%.300q cannot name an image that was set aside", p.SetAside)
	}
	return CheckName(p.Volume)
}

// A volume's name becomes the name of a folder and of a socket.
var volumeName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{0,249}$`)

// CheckName fails for a name that no volume may have.
func CheckName(volume string) error {
	if !volumeName.MatchString(volume) {
		return fmt.Errorf("%.300q cannot name a volume: use up to 250 lower-case letters, digits, dots and dashes", volume)
	}
	return nil
}
