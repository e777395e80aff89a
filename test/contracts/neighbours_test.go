//go:build cluster

package contracts

import (
	"fmt"
	"os"
	"testing"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const neighbourMiB = 256

// A noise is what greedy neighbours do. With no options for fio it is a rebuild.
type noise struct {
	name, fio   string
	slowNetwork bool
}

var noises = []noise{
	{name: "1 MiB streams", fio: "--rw=write --bs=1M --iodepth=32"},
	{name: "4 KiB random I/O", fio: "--rw=randrw --bs=4k --iodepth=32"},
	{name: "fsync storms", fio: "--rw=randwrite --bs=4k --ioengine=psync --fsync=1 --numjobs=4"},
	{name: "a rebuild"},
}

// slowNetwork has each node send no more than a gigabit a second for the rest of the test, from one long queue.
func slowNetwork(t *testing.T) {
	t.Helper()
	for _, node := range h.Nodes {
		node.Exec(t, "tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", "1gbit", "burst", "256kb", "latency", "50ms")
		t.Cleanup(func() { node.Exec(t, "tc", "qdisc", "delete", "dev", "eth0", "root") })
	}
}

// neighbours are a best-effort volume on each node, and a large one to rebuild.
type neighbours struct {
	ns   *h.Namespace
	pods []*h.Pod
	// rebuiltMiB must outlast a case.
	rebuiltMiB int
}

func requestNeighbours(ns *h.Namespace, rebuiltMiB int) *neighbours {
	n := &neighbours{ns: ns, rebuiltMiB: rebuiltMiB}
	for _, node := range h.Nodes {
		n.pods = append(n.pods, requestRaw(ns, "neighbour-on-"+string(node), neighbourMiB, node))
	}
	return n
}

// start returns the bytes that the neighbours have moved together.
func (n *neighbours) start(t *testing.T, kind noise) (done counter, stop func()) {
	t.Helper()
	if kind.fio != "" {
		return transferred(t, n.pods...), startFio(t, kind.fio, n.pods...)
	}
	rebuilt := requestRaw(n.ns, "rebuilt", n.rebuiltMiB, h.Node2)
	fill(rebuilt)
	lost := h.Node3.Backend()
	h.Must(t, os.RemoveAll(lost.Node.Path(rebuilt.Volume.ReplicaDir(lost))))
	rebuilt.Fill(1) // The loss is found at a flush.
	left := func() float64 { return rebuilt.Metric("sluice_replica_unchecked_bytes", h.Label("backend", lost.Name)) }
	h.Await(t, "the rebuild to begin", func() error {
		if left() == 0 {
			return fmt.Errorf("the in-sync set is %v", rebuilt.Volume.InSync())
		}
		return nil
	})
	return allocated(t, lost.Node.Path(rebuilt.Volume.Image(lost))), func() {
		if left() == 0 {
			t.Error("the rebuild ended before the case did")
		}
		rebuilt.Delete()
		placement := rebuilt.Volume.Placement()
		h.Delete(t, rebuilt.Volume.Object())
		h.AwaitGone(t, placement)
	}
}
