package sim

import (
	"io/fs"
	"maps"
	"slices"
	"syscall"

	"github.com/sluice-storage/sluice/dataplane/store"
)

// folder keeps the names that a power cut would leave apart from those that a listing would see.
type folder struct{ current, durable map[string]*file }

func newFolder() folder { return folder{map[string]*file{}, map[string]*file{}} }

func (f *folder) names() []string {
	names := slices.Concat(slices.Collect(maps.Keys(f.current)), slices.Collect(maps.Keys(f.durable)))
	slices.Sort(names)
	return slices.Compact(names)
}

func (f *folder) files() (files []*file) {
	for _, name := range f.names() {
		if files = append(files, f.current[name]); f.current[name] == nil {
			files[len(files)-1] = f.durable[name]
		}
	}
	return files
}

// cutPower keeps or undoes each change that was not synced.
func (f *folder) cutPower(c *clock) {
	for _, name := range f.names() {
		if f.current[name] == f.durable[name] || c.oneIn(2) {
			continue
		}
		if f.current[name] = f.durable[name]; f.durable[name] == nil {
			delete(f.current, name)
		}
	}
	f.durable = maps.Clone(f.current)
}

// folderHandle is a store.SnapshotPointFolder.
type folderHandle struct {
	*folder
	// timing is the folder's way to the disk.
	timing *handle
}

func (h folderHandle) List() ([]string, error) {
	return slices.Sorted(maps.Keys(h.current)), h.timing.wait()
}

func (h folderHandle) Open(name string) (store.File, error) {
	if err := h.timing.wait(); err != nil {
		return nil, err
	}
	h.current[name].dropCache()
	return h.timing.beside(h.current[name]), nil
}

func (h folderHandle) Create(name string) (store.File, error) {
	if err := h.timing.wait(); err != nil {
		return nil, err
	}
	if h.current[name] != nil {
		return nil, fs.ErrExist
	}
	h.current[name] = &file{sparse: true}
	return h.timing.beside(h.current[name]), nil
}

func (h folderHandle) Remove(name string) error {
	if err := h.timing.wait(); err != nil {
		return err
	}
	delete(h.current, name)
	return nil
}

func (h folderHandle) Sync() error {
	if err := h.timing.wait(); err != nil {
		return err
	}
	if h.timing.disk.failing && h.timing.process.clock.oneIn(4) {
		return syscall.EIO
	}
	h.durable = maps.Clone(h.current)
	return h.timing.wait()
}
