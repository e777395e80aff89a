package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"time"

	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// nodeCommand makes this program one node's data plane.
const nodeCommand = "node"

// Node takes the benchmark's calls in a node's process.
type Node struct {
	plane    *dataplane.Node
	backends *backends
	// profiles is the start of their paths, if any are taken.
	profiles string
}

// None stands for no argument, or no result.
type None = bool

// NewReplica names a replica to make.
type NewReplica struct {
	Backend, Path, Volume string
	Size                  int64
}

// noRecord takes only a volume's first set, since a figure counts only with every replica in it.
type noRecord struct{}

func (noRecord) SetMembers(_ context.Context, _ string, p lineage.Proposal) (lineage.Lineage, error) {
	if len(p.Lineage) > 0 {
		slog.Error("a replica was about to leave the in-sync set")
		os.Exit(1)
	}
	return p.Lineage.Then(p.Change), nil
}

// pipes joins two ends into a connection.
type pipes struct {
	io.Reader
	io.WriteCloser
}

// serveNode answers calls on the standard input until that ends.
func serveNode(dir, name, address string) error {
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})).With("node", name)
	state := filepath.Join(dir, name)
	if err := os.MkdirAll(state, 0o700); err != nil {
		return err
	}
	plane, err := dataplane.Start(dataplane.Config{Name: name, Listen: address, CertDir: dir, StateDir: state, Record: noRecord{}, Log: log})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	backends, err := startBackends(ctx, plane, name, log)
	if err != nil {
		return err
	}
	node := &Node{plane: plane, backends: backends}
	if err := rpc.Register(node); err != nil {
		return err
	}
	rpc.ServeConn(pipes{os.Stdin, os.Stdout})
	stop()
	return errors.Join(node.endProfiles(), plane.Close())
}

// MakeReplica opens the backend too.
func (n *Node) MakeReplica(r NewReplica, id *string) (err error) {
	if err := n.backends.open(context.Background(), r.Backend, r.Path); err != nil {
		return err
	}
	*id, err = n.plane.EnsureReplica(r.Backend, r.Volume, r.Size, false)
	return err
}

// RemoveReplica gives its space back.
func (n *Node) RemoveReplica(r NewReplica, _ *None) error {
	return n.plane.RemoveReplica(r.Backend, r.Volume, true)
}

// Attach returns the volume's device.
func (n *Node) Attach(v dataplane.Volume, device *string) error {
	status, err := n.plane.Attach(context.Background(), v)
	*device = status.Device
	return err
}

// Detach fails if any replica is not in service.
func (n *Node) Detach(volume string, _ *None) (err error) {
	status, _ := n.plane.Status(volume)
	for _, r := range status.Replicas {
		if !r.InSync || !r.Connected {
			err = errors.New("the replica on " + r.Backend + " is out of service: " + r.Reason)
		}
	}
	return errors.Join(err, n.plane.Detach(context.Background(), volume))
}

// Profile takes profiles of processor time, of waits for locks and of all waits, from now until the node ends.
func (n *Node) Profile(prefix string, _ *None) error {
	file, err := os.Create(prefix + "-cpu.pprof")
	if err != nil {
		return err
	}
	n.profiles = prefix
	runtime.SetMutexProfileFraction(10)
	runtime.SetBlockProfileRate(int(time.Millisecond))
	return pprof.StartCPUProfile(file)
}

func (n *Node) endProfiles() error {
	if n.profiles == "" {
		return nil
	}
	pprof.StopCPUProfile()
	write := func(kind string) error {
		file, err := os.Create(n.profiles + "-" + kind + ".pprof")
		if err != nil {
			return err
		}
		return errors.Join(pprof.Lookup(kind).WriteTo(file, 0), file.Close())
	}
	return errors.Join(write("mutex"), write("block"))
}

// Heap returns the bytes that are live on the heap.
func (n *Node) Heap(_ None, bytes *int64) error {
	// It takes two collections to empty a sync.Pool.
	runtime.GC()
	debug.FreeOSMemory()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	*bytes = int64(stats.HeapAlloc)
	return nil
}
