package access

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/lockedmap"
)

const suffix = ".json"

// entitled are the nodes that may reach one volume, as of the highest epoch that its record has shown.
type entitled struct {
	durable.Stamp
	Epoch uint64   `json:"epoch"`
	Nodes []string `json:"nodes"`
	// version is the latest resourceVersion that this process has seen.
	version string
}

var stamp = durable.Stamp{Format: "sluice-access", Version: 1}

func (e entitled) with(other entitled) entitled {
	nodes := slices.Concat(e.Nodes, other.Nodes)
	slices.Sort(nodes)
	return entitled{Epoch: max(e.Epoch, other.Epoch), Nodes: slices.Compact(nodes), version: e.version}
}

// files is a folder with an entitled, in JSON, for each volume. There may be one call at a time for a volume.
type files struct {
	dir   string
	saved lockedmap.Map[string, *entitled]
}

func (f *files) path(volume string) string { return filepath.Join(f.dir, volume+suffix) }

// load returns what it could read, even with an error.
func (f *files) load() (map[string]entitled, error) {
	all := map[string]entitled{}
	entries, err := os.ReadDir(f.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	for _, entry := range entries {
		if volume, ok := strings.CutSuffix(entry.Name(), suffix); ok {
			e, _, unread := durable.ReadJSON[entitled](f.path(volume), stamp)
			all[volume], err = e, errors.Join(err, unread)
			f.saved.Put(volume, &e)
		}
	}
	return all, err
}

func (f *files) save(volume string, e entitled) error {
	if was := f.saved.Get(volume); was != nil && was.Epoch == e.Epoch && slices.Equal(was.Nodes, e.Nodes) {
		return nil
	}
	e.Stamp = stamp
	err := errors.Join(os.MkdirAll(f.dir, 0o700), durable.WriteJSON(f.path(volume), e))
	if err == nil {
		f.saved.Put(volume, &e)
	}
	return err
}

func (f *files) remove(volume string) error {
	if f.saved.Get(volume) == nil {
		return nil
	}
	if err := os.Remove(f.path(volume)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f.saved.Delete(volume)
	return nil
}
