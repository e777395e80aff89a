//go:build cluster

package contracts

import (
	"fmt"
	"math"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const (
	commitBytes = 8 << 10
	committing  = "--rw=randwrite --bs=8k --ioengine=psync --fdatasync=1"
	baseline    = 5 * time.Second
)

// A writer commits one write at a time, and has a floor of half its rate alone.
type writer struct {
	pod     *h.Pod
	written counter
	floor   float64
}

func newWriter(t *testing.T, pod *h.Pod) *writer {
	t.Helper()
	w := &writer{pod: pod, written: transferred(t, pod)}
	stop := startFio(t, committing, pod)
	alone := w.written.rate(baseline) / commitBytes
	stop()
	w.floor = math.Ceil(alone / 2)
	t.Logf("alone it makes %.0f commits a second, so its floor is %.0f", alone, w.floor)
	apply(t, pod.Volume, fmt.Sprintf("{iops: {reserved: %.0f}}", w.floor))
	return w
}

// attained is the part of its floor that it gets in the next second.
func (w *writer) attained() float64 { return w.written.rate(time.Second) / commitBytes / w.floor }

func TestACommittingWriterKeepsItsFloor(t *testing.T) {
	ns := newNamespace(t).Unbounded()
	pod, others := requestRaw(ns, "writer", 256, h.Node1), requestNeighbours(ns, 10<<10)
	fill(append(others.pods, pod)...)
	w := newWriter(t, pod)
	for _, kind := range append([]noise{{name: "a full network", fio: noises[0].fio, slowNetwork: true}}, noises...) {
		t.Run(kind.name, func(t *testing.T) {
			if kind.slowNetwork {
				slowNetwork(t)
			}
			moved, stopNoise := others.start(t, kind)
			defer stopNoise()
			// The first writes only fill the pending logs.
			moved.rate(time.Second)
			theirs := moved.rate(baseline)

			stop := startFio(t, committing, pod)
			before, began := moved(), time.Now()
			var seconds []float64
			var sum, good float64
			for time.Since(began) < *length {
				part := w.attained()
				if seconds, sum = append(seconds, part), sum+part; part >= 0.9 {
					good++
				}
			}
			kept := (moved() - before) / time.Since(began).Seconds()
			met := pod.Volume.Get().Status.Conditions
			stop()
			after := max(moved.rate(time.Second), moved.rate(time.Second))

			t.Logf("alone the neighbours move %.0f MiB/s. The floor attained, by the second: %.2f", theirs/h.MiB, seconds)
			atLeast(t, "floor attained", sum/float64(len(seconds)), 0.95)
			atLeast(t, "seconds with 90% of it", good/float64(len(seconds)), 0.9)
			atLeast(t, "the neighbours kept", kept/theirs, 0.15)
			// The machine's own speed may have changed since their baseline.
			atLeast(t, "and had within 2 s of the writer's end", after/min(theirs, moved.rate(baseline)), 0.9)
			if !meta.IsStatusConditionTrue(met, api.ConditionContractMet) {
				t.Errorf("the conditions were %v", met)
			}
		})
	}
}
