// Package access decides which other nodes this one serves. It reads the cluster, and writes
// only its own folder, with which a restarted agent serves its peers while the API server is away.
package access

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/util/resourceversion"

	"github.com/sluice-storage/sluice/agent/diskcall"
	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// askTimeout leaves time for a refusal to reach the peer before it gives up.
	askTimeout = 3 * time.Second
	// checkAbsent is the pause between looks at a volume whose changes this node does not hear of.
	checkAbsent = 30 * time.Second
	diskWait    = time.Second
)

// Placements are those that concern this node.
type Placements interface {
	// Get returns one that may be stale, or nil.
	Get(volume string) *api.VolumePlacement
	Synced() bool
}

// Config sets up Replicas.
type Config struct {
	// Dir outlives the process and the node's power.
	Dir        string
	Record     record.Record
	Placements Placements
	// Backends lists the open ones.
	Backends func() []dataplane.Backend
	// Recheck asks for a call of Reconcile. It must not block.
	Recheck func(volume string)
	Log     *slog.Logger
}

// Replicas guards this node's replicas. It is safe for concurrent use.
//
// A refusal is no verdict on the data. To an engine it is a replica that is away, which it
// dials again and again. So one that is wrongly refused waits, or drops the replica and takes it back later.
type Replicas struct {
	Config
	files *files
	disks diskcall.Queues

	mu       sync.Mutex
	known    map[string]entitled
	sessions map[string][]*session
}

type session struct {
	node string
	cut  func()
}

// Open reads what an earlier agent knew, and makes no request.
func Open(config Config) *Replicas {
	r := &Replicas{Config: config, files: &files{dir: config.Dir}, sessions: map[string][]*session{}}
	var err error
	if r.known, err = r.files.load(); err != nil {
		r.Log.Warn("some replicas will serve no other node until the API server answers", "error", err)
	}
	for name := range r.known {
		r.Recheck(name)
	}
	return r
}

// Admit is a wire.Admit. It asks the API server only about a node that it does not know to be entitled.
func (r *Replicas) Admit(ctx context.Context, node string, hello wire.Hello, cut func()) *wire.Error {
	s := &session{node, cut}
	if folder.CheckName(hello.Volume) != nil {
		return &wire.Error{Code: wire.Failed, Message: "that is no volume's name"}
	}
	admitted := r.join(ctx, hello.Volume, s, nil)
	if admitted {
		return nil
	}
	asking, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	p, err := r.Record.Get(asking, hello.Volume)
	if err == nil {
		defer r.Recheck(p.Name)
		if admitted = r.join(ctx, p.Name, s, p); !admitted {
			admitted, err = r.copies(asking, node, hello, p)
		}
	}
	switch {
	case admitted:
		return nil
	case p != nil && hello.Read == "" && hello.Epoch < uint64(p.Status.Epoch):
		// A deposed engine that cannot reach the API server has no other way to find out.
		return &wire.Error{Code: wire.Stale, Message: fmt.Sprintf("the volume's record is at epoch %d", p.Status.Epoch)}
	case record.IgnoreGone(err) != nil:
		return &wire.Error{Code: wire.Failed, Message: fmt.Sprintf("node %s cannot ask the API server whether node %s may reach the volume", r.Record.Node, node)}
	}
	return &wire.Error{Code: wire.Failed, Message: fmt.Sprintf("node %s has no replica of the volume, and no pod that uses it", node)}
}

// join lists a session until ctx ends, if its node is entitled. It first learns from p, unless that is nil.
func (r *Replicas) join(ctx context.Context, name string, s *session, p *api.VolumePlacement) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p != nil {
		r.learn(p)
	}
	if !slices.Contains(r.known[name].Nodes, s.node) {
		return false
	}
	r.sessions[name] = append(r.sessions[name], s)
	context.AfterFunc(ctx, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.sessions[name] = slices.DeleteFunc(r.sessions[name], func(other *session) bool { return other == s }); len(r.sessions[name]) == 0 {
			delete(r.sessions, name)
		}
	})
	return true
}

// copies reports whether a hello asks for a snapshot point of p, and the node is entitled to the copy
// that it was taken for. Such a session can read nothing else, and is of no use once the copy is whole.
func (r *Replicas) copies(ctx context.Context, node string, hello wire.Hello, p *api.VolumePlacement) (bool, error) {
	i := slices.IndexFunc(p.Spec.Cuts, func(request api.CutRequest) bool {
		return strings.HasPrefix(hello.SnapshotPoint, volume.PointName(request.UID, ""))
	})
	if i < 0 || hello.Read == "" {
		return false, nil
	}
	target, err := r.Record.Get(ctx, p.Spec.Cuts[i].For)
	return err == nil && target.UID == p.Spec.Cuts[i].UID && volume.Entitled(target, node), err
}

// learn ends the sessions of the nodes that p no longer entitles. It needs the lock.
//
// A record that is stale, or has gone back in time, may lack the node that has the
// volume now. Such a one only adds to what is known.
func (r *Replicas) learn(p *api.VolumePlacement) entitled {
	was, now := r.known[p.Name], entitled{Epoch: uint64(p.Status.Epoch), Nodes: volume.EntitledNodes(p), version: p.ResourceVersion}
	// The cache may be behind a live read.
	if order, err := resourceversion.CompareResourceVersion(now.version, was.version); err == nil && order < 0 {
		now = was.with(now)
	} else if !volume.Formed(p) || p.Status.InDoubt || now.Epoch < was.Epoch {
		now = now.with(was)
	}
	for _, s := range r.sessions[p.Name] {
		if !slices.Contains(now.Nodes, s.node) {
			s.cut()
		}
	}
	r.known[p.Name] = now
	return now
}

// Reconcile brings what is known of a volume up to date, and stores it.
func (r *Replicas) Reconcile(ctx context.Context, name string) (again time.Duration, err error) {
	p := r.Placements.Get(name)
	if p == nil {
		if !r.Placements.Synced() {
			return time.Second, nil
		}
		if !r.stores(name) {
			return 0, r.forget(name)
		}
		// The image has been left behind, or the record has lost it. One that is lost altogether changes nothing.
		again = checkAbsent
		if p, err = r.Record.Get(ctx, name); errors.Is(err, record.ErrGone) {
			return again, nil
		} else if err != nil {
			return 0, err
		}
	} else if !slices.ContainsFunc(p.Spec.Replicas, func(at api.ReplicaLocation) bool { return at.Node == r.Record.Node }) && !r.stores(name) {
		return 0, r.forget(name)
	}
	r.mu.Lock()
	now := r.learn(p)
	r.mu.Unlock()
	return again, r.files.save(name, now)
}

// stores reports whether a disk here may have an image of a volume.
func (r *Replicas) stores(name string) bool {
	return slices.ContainsFunc(r.Backends(), func(b dataplane.Backend) bool {
		return !errors.Is(diskcall.Run(&r.disks, b.Name, diskWait, func() error {
			_, err := os.Lstat(filepath.Join(b.Path, folder.Place{Volume: name}.Path()))
			return err
		}), fs.ErrNotExist)
	})
}

func (r *Replicas) forget(name string) error {
	r.mu.Lock()
	delete(r.known, name)
	r.mu.Unlock()
	return r.files.remove(name)
}
