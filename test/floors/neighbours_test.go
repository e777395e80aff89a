//go:build cluster

package floors

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const (
	neighbours = 8
	// rebuiltMiB takes about a minute to rebuild on a busy backend.
	rebuiltMiB = 48
)

// A layout is where a volume's replicas and its pod are. The neighbours' are in the same places.
type layout struct {
	name     string
	replicas []h.Node
	pod      h.Node
	// everyday is the case that runs without -soak.
	everyday string
}

var layouts = []layout{
	{"local", []h.Node{h.Node1}, h.Node1, "bandwidth/read/fsync"},
	{"remote", []h.Node{h.Node2}, h.Node3, "iops/write/streams"},
	{"three", []h.Node{h.Node2, h.Node3, h.Node1}, h.Node2, "bandwidth/write/rebuild"},
}

// A floor is a contract for 60% of a backend, and requests that can use it.
type floor struct {
	name, contract, requests string
	worth                    worth
}

var (
	ofBytes = floor{"bandwidth", reserved(bandwidthFloor) + ", iops: null", "--bs=64k --iodepth=16", ofBandwidth(bandwidthFloor)}
	ofOps   = floor{"iops", fmt.Sprintf("bandwidth: null, iops: {reserved: %d}", iopsFloor), "--bs=4k --iodepth=32", ofIOPS(iopsFloor)}
)

func (f floor) apply(t *testing.T, v *h.Volume) {
	t.Helper()
	edit(t, v, f.contract)
	h.Await(t, "the floor to be in force", func() error {
		now := v.Get()
		if c := now.Status.Contract; c == nil || c.IOPS != now.Spec.IOPS || c.Bandwidth.Floor() != now.Spec.Bandwidth.Floor() {
			return fmt.Errorf("the conditions are %v", now.Status.Conditions)
		}
		return nil
	})
}

func (f floor) job(pod *h.Pod, direction string) job {
	return jobOn(pod, f.requests+" --rw=rand"+direction)
}

// A street is a volume with a floor and its neighbours, on backends of their own.
type street struct {
	backends []h.Backend
	pod      *h.Pod
	crowd    *crowd
	// rebuilt is the pod whose volume loses its replica on the first backend.
	// It is the one with the floor, unless that has no other replica.
	rebuilt   *h.Pod
	rebuiltOn []h.Backend
}

func newStreet(t *testing.T, l layout) *street {
	t.Helper()
	s := &street{}
	for _, node := range l.replicas {
		// With no more than the floor for its class, the volume has nothing to spare.
		s.backends = append(s.backends, newBackend(t, node, node.Folder(t), floorPercent))
	}
	s.rebuiltOn = s.backends
	if len(s.backends) == 1 {
		s.rebuiltOn = []h.Backend{s.backends[0], newBackend(t, h.Node3, h.Node3.Folder(t), floorPercent)}
	}
	ns := h.NewNamespace(t).Unbounded()
	s.pod = requestRaw(ns, "floored", rebuiltMiB, ofBytes.contract, s.backends...).RequestPod("floored", l.pod, withCPU)
	s.rebuilt = s.pod
	if len(s.backends) == 1 {
		s.rebuilt = requestRaw(ns, "rebuilt", rebuiltMiB, "", s.rebuiltOn...).RequestPod("rebuilt", l.pod, withCPU)
	}
	s.crowd = requestCrowd(ns, l.pod, make([]string, neighbours), s.backends...)
	if s.rebuilt != s.pod {
		s.pod.AwaitReady()
		s.pod.Fill(workingMiB)
	}
	s.rebuilt.AwaitReady()
	s.rebuilt.Fill(rebuiltMiB)
	s.crowd.fill()
	return s
}

// The layouts run beside each other, but beside no other test.
func TestFloorHoldsBesideGreedyNeighbours(t *testing.T) {
	for _, l := range layouts {
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			s := newStreet(t, l)
			t.Run("idle", s.idleAndReturn)
			for _, f := range []floor{ofBytes, ofOps} {
				f.apply(t, s.pod.Volume)
				for _, direction := range []string{"read", "write"} {
					for _, n := range noises {
						if name := f.name + "/" + direction + "/" + n.name; *soak || name == l.everyday {
							t.Run(name, func(t *testing.T) { s.measure(t, f, direction, n) })
						}
					}
				}
			}
		})
	}
}

type noise struct {
	name    string
	options []string
	rebuild bool
}

var noises = []noise{
	{"streams", streams, false},
	{"random", randomIO, false},
	{"fsync", fsyncStorm, false},
	{"rebuild", slices.Concat(streams, randomIO), true},
}

func (s *street) measure(t *testing.T, f floor, direction string, n noise) {
	others := s.crowd.start(t, n.options...)
	own := startLoad(t, s.pod, f.job(s.pod, direction))
	var toRebuild float64
	if n.rebuild {
		toRebuild = s.loseReplica(t)
	}
	w := observe(30 * time.Second)
	if n.rebuild {
		left := s.leftToRebuild(t)
		t.Logf("the rebuild went from %.0f MiB left to %.0f", toRebuild/h.MiB, left/h.MiB)
		if left == 0 || left >= toRebuild {
			t.Error("it must advance, and last for the whole run")
		}
	}
	floored, crowd := own.stop()[0], merge(others.stop()...)

	atLeast(t, "floor attained", floored.rate(w, f.worth), leastAttained)
	// fio does not see the rebuild, whose part therefore counts as unused.
	atLeast(t, "backend used", merge(floored, crowd).rate(w, ofBackends(len(s.backends))), leastUsed)
	s.rebuilt.Volume.AwaitInSync(s.rebuiltOn)
}

// loseReplica deletes a replica's files, and returns once its rebuild has begun.
func (s *street) loseReplica(t *testing.T) (bytesLeft float64) {
	t.Helper()
	lost := s.backends[0]
	h.Must(t, os.RemoveAll(lost.Node.Path(s.rebuilt.Volume.ReplicaDir(lost))))
	s.rebuilt.Fill(1) // The loss is found at a flush.
	h.Await(t, "the rebuild to begin", func() error {
		if bytesLeft = s.leftToRebuild(t); bytesLeft == 0 {
			return fmt.Errorf("the in-sync set is %v", s.rebuilt.Volume.InSync())
		}
		return nil
	})
	return bytesLeft
}

func (s *street) leftToRebuild(t *testing.T) float64 {
	t.Helper()
	return s.rebuilt.Metric("sluice_replica_unchecked_bytes", h.Label("backend", s.backends[0].Name))
}

func (s *street) idleAndReturn(t *testing.T) {
	const within, phase = time.Second, 4 * time.Second
	others := s.crowd.start(t, randomIO...)
	own := startLoad(t, s.pod, ofBytes.job(s.pod, "write"))
	observe(phase / 2)
	before := own.stop()[0]
	idle := window{before[len(before)-1].end, phase}
	observe(time.Until(idle.from.Add(phase)))
	own = startLoad(t, s.pod, ofBytes.job(s.pod, "write"))
	observe(phase)
	after, crowd := own.stop()[0], merge(others.stop()...)
	back := window{after[0].start, phase}

	used := ofBackends(len(s.backends))
	tookOver, tookBack := crowd.reaches(idle, used, noLessThan(leastUsed)), after.reaches(back, ofBytes.worth, noLessThan(leastAttained))
	t.Logf("the neighbours had the idle volume's part after %v, and it had its floor again after %v", tookOver, tookBack)
	if max(tookOver, tookBack) > within {
		t.Errorf("the limit is %v", within)
	}
	atLeast(t, "backend used by the neighbours, from 1 s on", crowd.rate(idle.after(within), used), leastUsed)
	atLeast(t, "floor attained, from 1 s on", after.rate(back.after(within), ofBytes.worth), leastAttained)
}
