package dataplane

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

const copyVolume = "copy"

func (r *rig) point(n *rigNode, name string) Source {
	r.t.Helper()
	check(r.t, n.TakeSnapshotPoint(testVolume, name))
	var point engine.SnapshotPointStatus
	r.await("the snapshot point", func() bool {
		s, _ := n.Status(testVolume)
		point = s.SnapshotPoint
		return point.Done
	})
	if len(point.Members) != len(r.nodes) {
		r.t.Fatalf("the snapshot point is kept by %v: %s", point.Members, point.Reason)
	}
	return Source{Volume: testVolume, SnapshotPoint: name, Size: point.Size, Members: point.Members, Replicas: r.settings().Replicas}
}

// hydrate copies a snapshot point into a new volume of one replica, and returns how that ended.
func (r *rig) hydrate(n *rigNode, source Source, size int64) (hydration HydrationStatus) {
	r.t.Helper()
	id, err := n.EnsureReplica(n.backend.Name, copyVolume, size, false)
	check(r.t, err)
	earlier, err := n.Memory(n.backend.Name, copyVolume)
	check(r.t, err)
	_, err = n.Attach(r.t.Context(), Volume{
		Name: copyVolume, Size: size, Epoch: earlier.Epoch + 1, Attach: source.SnapshotPoint, Lineage: earlier.Lineage,
		Maintenance: true, Hydrating: true, Members: []lineage.Member{{Backend: n.backend.Name, ID: id}},
		Settings: Settings{Replicas: []Replica{{Backend: n.backend.Name, Node: n.config.Name}}},
	})
	check(r.t, err)
	check(r.t, n.Hydrate(copyVolume, source, 0))
	r.await("the end of the copy", func() bool {
		s, _ := n.Status(copyVolume)
		hydration = s.Hydration
		return hydration.Done || hydration.Lost
	})
	check(r.t, n.Detach(r.t.Context(), copyVolume))
	return hydration
}

func (n *rigNode) fileOf(volume, name string) string {
	return filepath.Join(n.backend.Path, "replicas", volume, name)
}

func TestACopyIsTheVolumeAsItWasAtTheSnapshotPoint(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	first, second := r.nodes[0], r.nodes[1]
	device := r.attach(first)
	r.io(device, "write -P 1 0 3M", "write -P 2 39M 1M")
	source := r.point(first, "one")

	r.io(device, "write -P 3 1049088 512", "discard 2M 1M", "write -P 3 8M 64k", "write -P 3 20M 1M", "flush")
	r.stop(first)
	r.start(first)
	check(t, first.Grow(t.Context(), testVolume, 2*testSize))
	r.io(device, "write -P 4 0 1M", "write -P 4 39M 2M", "flush")
	check(t, second.DropSnapshotPoint(second.backend.Name, testVolume, "one"))

	if hydration := r.hydrate(second, source, testSize+1<<20); !hydration.Done {
		t.Fatalf("the copy ended with %+v", hydration)
	}
	r.io(second.fileOf(copyVolume, "data.img"), "read -P 1 0 3M", "read -P 0 3M 36M", "read -P 2 39M 1M", "read -P 0 40M 1M")
	r.io(device, "read -P 4 0 1M", "read -P 3 1049088 512", "read -P 0 2M 1M")
}

func TestACopyKeepsNothingOfAnEarlierSnapshotPoint(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n := r.nodes[0]
	device := r.attach(n)
	r.io(device, "write -P 1 0 3M", "write -P 2 39M 1M")
	r.hydrate(n, r.point(n, "one"), testSize)
	r.io(device, "discard 1M 1M", "write -P 0 39M 1M", "flush")
	if hydration := r.hydrate(n, r.point(n, "two"), testSize); !hydration.Done {
		t.Fatalf("the copy ended with %+v", hydration)
	}
	r.io(n.fileOf(copyVolume, "data.img"), "read -P 1 0 1M", "read -P 0 1M 1M", "read -P 1 2M 1M", "read -P 0 3M 37M")
}

func TestACopyFromASnapshotPointThatIsGoneIsLost(t *testing.T) {
	r := newRig(t, 1)
	r.provision()
	n := r.nodes[0]
	r.io(r.attach(n), "write -P 1 0 1M")
	source := r.point(n, "one")
	if names, err := n.SnapshotPoints(n.backend.Name, testVolume); err != nil || len(names) != 1 || names[0] != "one" {
		t.Fatalf("the replica lists %q, %v", names, err)
	}
	check(t, n.DropSnapshotPoint(n.backend.Name, testVolume, "one"))
	if _, err := os.Stat(n.fileOf(testVolume, "cut-one")); err == nil {
		t.Error("the snapshot point's file is still there")
	}
	if hydration := r.hydrate(n, source, testSize); hydration.Done || !strings.Contains(hydration.Obstacle, "does not keep the snapshot point") {
		t.Errorf("the copy ended with %+v", hydration)
	}
}

func deviceSize(t *testing.T, device string) int64 {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("/sys/block", filepath.Base(device), "size"))
	check(t, err)
	sectors, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	check(t, err)
	return sectors * 512
}

func TestADeviceGrowsWhileAReplicaIsAway(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	first, second := r.nodes[0], r.nodes[1]
	device := r.attach(first)
	r.io(device, "write -P 1 0 40M")
	r.stop(second)
	check(t, first.Grow(t.Context(), testVolume, 2*testSize))
	if size := deviceSize(t, device); size != 2*testSize {
		t.Fatalf("the device has %d bytes", size)
	}
	r.stop(first)
	r.start(first)
	r.io(device, "read -P 0 40M 40M", "write -P 2 39M 3M", "write -P 3 79M 1M", "flush")
	r.start(second)
	r.await("the replica's return", func() bool { return len(r.inSync()) == 2 })
	check(t, first.Detach(t.Context(), testVolume))
	r.io(second.fileOf(testVolume, "data.img"), "read -P 1 0 39M", "read -P 2 39M 3M", "read -P 0 42M 37M", "read -P 3 79M 1M")
}

func TestReadersOfAVolumeThatHasGrownSinceItsSeal(t *testing.T) {
	r := newRig(t, 2)
	r.provision()
	first, second := r.nodes[0], r.nodes[1]
	r.io(r.attach(first), "write -P 1 0 40M")
	check(t, first.Seal(t.Context(), testVolume))
	read := func(n *rigNode, size int64, commands ...string) {
		s, err := n.AttachReader(t.Context(), Reader{
			Name: testVolume, Size: size, WriteEpoch: 1, SealedEpoch: 1, Members: r.inSync(), Settings: r.settings(),
		})
		check(t, err)
		for _, command := range commands {
			check(t, tryRead(s.Device, command))
		}
	}
	read(first, 2*testSize, "read -P 1 0 40M", "read -P 0 40M 40M", "read -P 1 -l 4k 40956k 8k")

	maintenance := r.nextAttach()
	maintenance.Size, maintenance.Maintenance, maintenance.WriteEpoch, maintenance.SealedEpoch = 2*testSize, true, 1, 1
	_, err := first.Attach(t.Context(), maintenance)
	check(t, err)
	read(second, testSize, "read -P 1 0 40M")
}
