//go:build cluster

// Package scale runs several controller replicas on the local cluster.
package scale

import (
	"errors"
	"fmt"
	"maps"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

// room is what floors may take of each backend.
const room = 90 * h.MiB

// The two faults share their replicas and volumes, which take longer to set up than either.
func TestThreeReplicas(t *testing.T) {
	scaleController(t, 3)
	var backends []h.Backend
	for _, node := range []h.Node{h.Node1, h.Node2} {
		backends = append(backends, node.NewBackend(t, node.Folder(t), "{capacity: 1Gi, bandwidth: 100Mi, iops: 10000}"))
	}
	w := workload{ns: h.NewNamespace(t).Unbounded(), backends: backends}
	for range 12 {
		w.add("{size: 8Mi, bandwidth: {reserved: 2Mi}}")
	}
	for _, v := range w.volumes {
		v.Await(h.True(api.ConditionReady))
	}
	awaitReplicas(t, 3)
	starveOne(t, &w)
	killLeader(t, &w)
}

type workload struct {
	ns       *h.Namespace
	backends []h.Backend
	volumes  []*h.Volume
}

func (w *workload) add(spec string) {
	w.volumes = append(w.volumes, w.ns.Request(fmt.Sprint("v", len(w.volumes)), spec, w.backends))
}

func starveOne(t *testing.T, w *workload) {
	before := readOwnership(t)
	starved := before.follower(t)
	feed := starved.starve(t)
	defer feed()

	var now ownership
	edits := 0
	took := h.Await(t, "shards to leave "+starved.Name, func() error {
		edits++
		h.Must(t, h.TryPatch(w.volumes[edits%len(w.volumes)].Object(), fmt.Sprintf("{spec: {weight: %d}}", 1+edits%1000)))
		now = readOwnership(t)
		// With none it has been taken for dead, which is not what is tested.
		if left := now.shards[starved.Name]; left == 0 || left > before.shards[starved.Name]*3/4 {
			return fmt.Errorf("the replicas have %v, and report %v", now.shards, now.reports)
		}
		return nil
	})
	t.Logf("after %v of starving %s, the shards have gone from %v to %v; the reports are %v",
		took.Round(time.Second), starved.Name, before.shards, now.shards, now.reports)
	for name, report := range now.reports {
		if name != starved.Name && report.Latency >= now.reports[starved.Name].Latency {
			t.Errorf("%s is no faster", name)
		}
	}
}

// killLeader does so while there are raises under way for more than the backends have.
func killLeader(t *testing.T, w *workload) {
	leader, raised := replicaNamed(t, readOwnership(t).leader), w.volumes
	var killed time.Time
	for i, v := range raised {
		h.Must(t, h.TryPatch(v.Object(), "{spec: {bandwidth: {reserved: 10Mi}}}"))
		if i == len(raised)/2 {
			killed = time.Now()
			leader.kill(t)
		}
	}
	for range 3 {
		w.add("{size: 8Mi}")
	}
	h.Await(t, "another replica to take over", func() error {
		_ = w.audit(t)
		if now := readOwnership(t); now.leader == leader.Name || now.shards[leader.Name] > 0 {
			return fmt.Errorf("%s leads, with %v", now.leader, now.shards)
		}
		return nil
	})
	t.Logf("the Lease and the shards were taken over after %v", time.Since(killed).Round(time.Second))

	h.Await(t, "every raise to be answered, and the ledgers to be exact", func() error {
		inexact, verdicts := w.audit(t), map[string]int{}
		for _, v := range raised {
			if object := v.Get(); object.Status.Contract.Bandwidth.Floor() == 10*h.MiB {
				verdicts[api.ReasonApplied]++
			} else if c := meta.FindStatusCondition(object.Status.Conditions, api.ConditionContractApplied); c.Reason != api.ReasonApplied {
				verdicts[c.Reason]++
			}
		}
		// 8 x 10Mi and 4 x 2Mi are all that fits.
		if want := (map[string]int{api.ReasonApplied: 8, api.ReasonInsufficientBandwidth: 4}); !maps.Equal(verdicts, want) {
			return fmt.Errorf("the verdicts are %v", verdicts)
		}
		return inexact
	})
	// The provisioner has a Lease of its own, which the same pod is likely to have held.
	for _, v := range w.volumes {
		v.Await(h.True(api.ConditionReady))
	}
	t.Logf("volumes that were asked for after the kill were ready after %v", time.Since(killed).Round(time.Second))
	h.Await(t, "the ledgers to be exact", func() error { return w.audit(t) })
}

// audit fails the test if a backend is over-committed, or has less for a volume
// than its floor. It returns an error while one has more.
func (w *workload) audit(t *testing.T) (inexact error) {
	// Floors only rise here, so a ledger that is read later must cover them.
	var placements api.VolumePlacementList
	h.List(t, &placements, client.MatchingFields{"spec.claim.namespace": w.ns.Name})
	for _, b := range w.backends {
		booked, total := map[string]int64{}, int64(0)
		for _, held := range b.Get(t).Status.Reservations {
			if _, twice := booked[held.Volume]; twice {
				t.Fatalf("%s has two reservations for %s", b.Name, held.Volume)
			}
			booked[held.Volume] = held.Bandwidth.Value()
			total += held.Bandwidth.Value()
		}
		if total > room {
			t.Fatalf("%s has booked %d B/s of %d", b.Name, total, room)
		}
		for _, p := range placements.Items {
			has, found := booked[p.Name]
			switch floor := p.Spec.Contract.Bandwidth.Floor(); {
			case len(p.Spec.Replicas) == 0:
				continue
			case !found || has < floor:
				t.Fatalf("%s has booked %d B/s for %s, whose floor is %d", b.Name, has, p.Name, floor)
			case has == floor:
				delete(booked, p.Name)
			}
		}
		if len(booked) > 0 {
			inexact = errors.Join(inexact, fmt.Errorf("%s has more than is in force for %v", b.Name, booked))
		}
	}
	return inexact
}
