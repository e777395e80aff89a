package dataplane

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/lockedmap"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Backend is a folder that holds replicas.
type Backend struct {
	Name string `json:"name"`
	// Path is the folder as this process sees it.
	Path string `json:"path"`
	// ID is the one that OpenBackend returned before. If it is empty the folder
	// is claimed. Otherwise the folder must carry it, so that the empty mount
	// point of an absent disk is never taken for the disk.
	ID string `json:"id"`
}

// BackendInfo describes an open backend.
type BackendInfo struct {
	ID string
	// TotalBytes and FreeBytes are its filesystem's.
	TotalBytes, FreeBytes int64
}

// backend is an open Backend.
type backend struct {
	Backend
	folder folder.Backend
	sched  *iosched.Scheduler
	// requests counts those that its replicas have sent to the I/O scheduler.
	requests atomic.Int64
	replicas lockedmap.Map[string, *storedReplica]

	mu       sync.Mutex
	schedule Schedule
}

func newBackend(spec Backend) *backend {
	return &backend{
		Backend: spec, folder: folder.Backend{Path: spec.Path, ID: spec.ID},
		sched: iosched.New(scheduler.Rates{}, shares.Bounds{Max: 1}), schedule: Schedule{MaxShare: 1},
	}
}

func (b *backend) close() {
	for _, r := range b.replicas.Values() {
		r.Shut()
	}
	b.sched.Close()
}

// OpenBackend checks a backend's folder and serves the replicas in it, from now
// on and after a restart. It may be called again at any time, as a health check.
func (n *Node) OpenBackend(spec Backend) (BackendInfo, error) {
	spec.Path = filepath.Clean(spec.Path)
	b, err := n.backend(spec.Name)
	if err != nil || b.Path != spec.Path || spec.ID != "" && b.ID != spec.ID {
		if b, err = n.addBackend(spec); err != nil {
			return BackendInfo{}, err
		}
	}
	total, free, err := b.folder.Check()
	return BackendInfo{ID: b.ID, TotalBytes: total, FreeBytes: free}, err
}

func (n *Node) addBackend(spec Backend) (*backend, error) {
	n.backendAdmin.Lock()
	defer n.backendAdmin.Unlock()
	var taken []string
	for _, other := range n.backends.Values() {
		if other.Name == spec.Name {
			continue
		}
		if within(spec.Path, other.Path) || within(other.Path, spec.Path) {
			return nil, fmt.Errorf("%w: it overlaps that of %s; choose a folder beside it", folder.ErrInUse, other.Name)
		}
		taken = append(taken, other.ID)
	}
	if spec.ID == "" {
		var err error
		if spec.ID, err = folder.Claim(spec.Path, folder.Owner{Backend: spec.Name, Node: n.config.Name}, taken); err != nil {
			return nil, err
		}
	} else if err := (folder.Backend{Path: spec.Path, ID: spec.ID}).Identify(); err != nil {
		return nil, err
	}
	b := newBackend(spec)
	return b, n.backendsChanged(n.backends.Put(spec.Name, b))
}

func within(path, parent string) bool {
	return path == parent || strings.HasPrefix(path, strings.TrimSuffix(parent, "/")+"/")
}

// CloseBackend forgets a backend that holds no replica, and frees its folder for another.
// It also forgets one whose folder is not there.
func (n *Node) CloseBackend(name string) error {
	n.backendAdmin.Lock()
	defer n.backendAdmin.Unlock()
	b, err := n.backend(name)
	if err != nil {
		return nil
	}
	if err := b.folder.Release(); err != nil && !errors.Is(err, folder.ErrMissing) && !errors.Is(err, folder.ErrInUse) && !errors.Is(err, folder.ErrReadOnly) {
		return err
	}
	return n.backendsChanged(n.backends.Delete(name))
}

// Backends lists the open backends.
func (n *Node) Backends() []Backend {
	var specs []Backend
	for _, b := range n.backends.Values() {
		specs = append(specs, b.Backend)
	}
	return specs
}

// backendsChanged closes the backend that has been replaced or removed, if any, and saves the list.
func (n *Node) backendsChanged(old *backend) error {
	if old != nil {
		old.close()
	}
	return n.saveBackends()
}

func (n *Node) backend(name string) (*backend, error) {
	if b := n.backends.Get(name); b != nil {
		return b, nil
	}
	return nil, fmt.Errorf("backend %.300q is not open on %s", name, n.config.Name)
}

// BackendUsage is what a backend's files take of its filesystem.
type BackendUsage struct {
	// Replicas is by volume.
	Replicas map[string]folder.Footprint
	// SetAside is the bytes in set-aside/, and Lent those that the extension keeps.
	SetAside, Lent int64
}

// BackendUsage measures an open backend.
func (n *Node) BackendUsage(name string) (usage BackendUsage, err error) {
	b, err := n.backend(name)
	if err != nil {
		return usage, err
	}
	if n.extension != nil {
		usage.Lent = n.extension.Stored(b.lend())
	}
	usage.Replicas, usage.SetAside, err = b.folder.Footprints()
	return usage, err
}

// MaxFileSize is the size of the largest file that an open backend's filesystem can hold.
func (n *Node) MaxFileSize(backend string) (int64, error) {
	b, err := n.backend(backend)
	if err != nil {
		return 0, err
	}
	return b.folder.MaxFileSize()
}

// ReplicaUsage is what one replica's files take of its backend's filesystem.
func (n *Node) ReplicaUsage(backend, volume string) (bytes int64, err error) {
	b, err := n.backend(backend)
	if err != nil {
		return 0, err
	}
	return b.folder.Footprint(volume).Taken, nil
}
