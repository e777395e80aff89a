// Package staged mounts a volume's device for pods, and remembers how, so that a restarted
// agent can carry on without the kubelet or the API server. It touches mounts, cgroups
// and its own folder. Its caller attaches the devices, and says when each step is due.
//
// Each volume has a JSON file. It matters only as long as the mounts that it
// describes, so it is replaced atomically but never synced.
package staged

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

const (
	format    = "sluice-staged-volume/1"
	extension = ".json"
)

// Volume is a staged volume. It is saved before the volume is attached, and
// removed after it is detached.
type Volume struct {
	Format string `json:"format"`
	Name   string `json:"name"`
	// Path is the staging path. Nothing is mounted there for a raw volume.
	Path    string     `json:"path"`
	Raw     bool       `json:"raw,omitempty"`
	FSType  api.FSType `json:"fsType,omitempty"`
	Options []string   `json:"options,omitempty"`
	// SharedLabel is set while an ordinary volume is mounted under SELinux for a pod that only reads.
	SharedLabel bool `json:"sharedLabel,omitempty"`
	// Access is set for a ReadOnlyMany volume, which is staged only while it is published.
	Access api.Access `json:"access,omitempty"`
	// Attach is the ID of the attach that is staged, and Device its device. They are
	// set once the volume is recorded as in use and its filesystem is mounted.
	Attach uint64 `json:"attach,omitempty"`
	Device string `json:"device,omitempty"`
	// Viewed lists the devices that may have a read-only view, which holds them open.
	Viewed []string `json:"viewed,omitempty"`
	// Broken says what last became of a device, for the event when its pods are restarted.
	Broken string `json:"broken,omitempty"`
	// BytesPerSecond and IOPS are the last ceilings that were known.
	BytesPerSecond int64    `json:"bytesPerSecond,omitempty"`
	IOPS           int64    `json:"iops,omitempty"`
	Targets        []Target `json:"targets,omitempty"`
}

// Target is one publish. It is saved before it is mounted.
type Target struct {
	Path     string `json:"path"`
	ReadOnly bool   `json:"readOnly,omitempty"`
	// Pod is empty if the caller is not a kubelet.
	Pod Pod `json:"pod,omitzero"`
	// Attach is the one that the pod's containers have.
	Attach uint64 `json:"attach"`
}

// Pod identifies a pod.
type Pod struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	UID       string `json:"uid"`
}

// Target returns the publish at a path, or nil.
func (v *Volume) Target(path string) *Target {
	if i := slices.IndexFunc(v.Targets, func(t Target) bool { return t.Path == path }); i >= 0 {
		return &v.Targets[i]
	}
	return nil
}

// folder holds the files. Callers check that a volume's name is a plain file name.
type folder string

// Names lists the staged volumes.
func (f folder) Names() ([]string, error) {
	entries, err := os.ReadDir(string(f))
	var names []string
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), extension); ok {
			names = append(names, name)
		}
	}
	return names, err
}

// Load returns nil if the volume is not staged.
func (f folder) Load(name string) (*Volume, error) {
	text, err := os.ReadFile(f.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// Only a power cut leaves part of a file, and it leaves no mounts.
	if !json.Valid(text) {
		return nil, f.Remove(name)
	}
	var v Volume
	if err := json.Unmarshal(text, &v); err != nil || v.Format != format {
		return nil, fmt.Errorf("%s has format %q, and this agent reads %q; run the version that wrote it", f.path(name), v.Format, format)
	}
	return &v, nil
}

// Staged says whether the volume is wanted on this node, with or without a working device.
func (f folder) Staged(name string) bool {
	v, err := f.Load(name)
	return v != nil || err != nil
}

// Save replaces a volume's file.
func (f folder) Save(v *Volume) error {
	v.Format = format
	text, err := json.Marshal(v)
	if err != nil {
		return err
	}
	next := f.path(v.Name) + ".new"
	if err := os.WriteFile(next, text, 0o600); err != nil {
		return errors.Join(err, os.RemoveAll(next))
	}
	return os.Rename(next, f.path(v.Name))
}

// Remove forgets a volume.
func (f folder) Remove(name string) error { return os.RemoveAll(f.path(name)) }

func (f folder) path(name string) string { return filepath.Join(string(f), name+extension) }
