package dataplane

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/testcerts"
)

const (
	testVolume = "db"
	testSize   = 40 << 20
)

// rig is some nodes on loopback, each with a keeper and a backend, and the record of one volume.
type rig struct {
	t     *testing.T
	nodes []*rigNode
	// bucket, if set, has a replica too, and with diskless the only one.
	bucket   *objectstore.Config
	diskless bool

	mu      sync.Mutex
	epoch   uint64
	lineage lineage.Lineage
	members []lineage.Member
}

type rigNode struct {
	*Node
	config  Config
	backend Backend
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, nodes int) *rig {
	r := &rig{t: t}
	ca := testcerts.NewCA(t)
	certs := ca.Issue(wire.PeerName, ca)
	for i := range nodes {
		name := fmt.Sprint("node-", i+1)
		n := &rigNode{backend: Backend{Name: name, Path: t.TempDir()}, config: Config{
			Name: name, Listen: freeAddress(t, i), CertDir: certs, StateDir: t.TempDir(), Record: r,
			Log: slog.New(slog.NewTextHandler(t.Output(), nil)).With("node", name),
		}}
		ctx, stopKeeper := context.WithCancel(context.Background())
		var keeping sync.WaitGroup
		keeping.Go(func() {
			if err := keeper.Serve(ctx, n.config.StateDir, n.config.Log); err != nil {
				t.Error(err)
			}
		})
		r.await("the keeper's socket", func() bool {
			sockets, _ := filepath.Glob(filepath.Join(n.config.StateDir, "*.sock"))
			return len(sockets) > 0
		})
		r.start(n)
		t.Cleanup(func() {
			if n.Node != nil {
				for _, a := range n.allAttachments() {
					n.remove(a)
				}
				r.stop(n)
			}
			stopKeeper()
			keeping.Wait()
		})
		info, err := n.OpenBackend(n.backend)
		check(t, err)
		n.backend.ID = info.ID
		r.nodes = append(r.nodes, n)
	}
	return r
}

// freeAddress avoids 127.0.0.1, on which any connection could take the port while a node is stopped.
func freeAddress(t testing.TB, node int) string {
	l, err := net.Listen("tcp", fmt.Sprintf("127.0.74.%d:0", node+1))
	check(t, err)
	check(t, l.Close())
	return l.Addr().String()
}

func (r *rig) start(n *rigNode) {
	var err error
	n.Node, err = Start(n.config)
	check(r.t, err)
}

func (r *rig) stop(n *rigNode) {
	check(r.t, n.Close())
	n.Node = nil
}

func (r *rig) SetMembers(_ context.Context, volume string, p lineage.Proposal) (lineage.Lineage, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if volume != testVolume {
		return p.Lineage.Then(p.Change), nil
	}
	next, err := lineage.Accept(lineage.State{Epoch: r.epoch, Set: lineage.Set{Members: r.members, Lineage: r.lineage}}, false, p)
	if err == nil {
		r.members, r.lineage = p.Members, next
	}
	return next, err
}

func (r *rig) inSync() []lineage.Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.members)
}

// provision gives the volume a replica on every node.
func (r *rig) provision() {
	for _, n := range r.nodes {
		id, err := n.EnsureReplica(n.backend.Name, testVolume, testSize, false)
		check(r.t, err)
		r.members = append(r.members, lineage.Member{Backend: n.backend.Name, ID: id})
	}
}

func (r *rig) nextAttach() Volume {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.epoch++
	return Volume{Name: testVolume, Size: testSize, Epoch: r.epoch, Attach: rand.Text(), Members: r.members, Lineage: r.lineage, Settings: r.settings()}
}

func (r *rig) settings() (s Settings) {
	for _, n := range r.nodes {
		if !r.diskless {
			s.Replicas = append(s.Replicas, Replica{Backend: n.backend.Name, Node: n.config.Name, Address: n.config.Listen})
		}
	}
	if r.bucket != nil {
		s.Replicas = append(s.Replicas, Replica{Backend: bucketBackend, Bucket: r.bucket})
	}
	return s
}

// attach returns the device's path.
func (r *rig) attach(n *rigNode) string {
	s, err := n.Attach(r.t.Context(), r.nextAttach())
	check(r.t, err)
	return s.Device
}

func (r *rig) await(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("%s did not happen", what)
		}
	}
}

// tryIO runs qemu-io, whose reads fail unless they find their pattern.
func tryIO(target string, commands ...string) error {
	args := []string{"-f", "raw", "-t", "none", target}
	for _, c := range commands {
		args = append(args, "-c", c)
	}
	if out, err := exec.Command("qemu-io", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("qemu-io %q: %w\n%s", commands, err, out)
	}
	return nil
}

func (r *rig) io(target string, commands ...string) {
	r.t.Helper()
	check(r.t, tryIO(target, commands...))
}
