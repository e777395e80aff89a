//go:build cluster

package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// It is not parallel, since it kills the controller.
func TestRacingVolumesNeverOvercommitABackend(t *testing.T) {
	const racers, room = 20, 9
	backend := h.Node1.NewBackend(t, h.Node1.Folder(t), "{capacity: 1Gi, bandwidth: 100Mi, iops: 1000}")
	backend.Await(t, h.True(api.ConditionReady))
	ns := h.NewNamespace(t).Unbounded()
	controllerNode := h.Node(h.Controller.Pods(t)[0].Spec.NodeName)
	controller := controllerNode.PID(t, h.Controller)

	// reserved checks the ledger, and the placements that rest on it.
	reserved := func() int {
		var placements api.VolumePlacementList
		h.List(t, &placements)
		placed := slices.DeleteFunc(placements.Items, func(p api.VolumePlacement) bool {
			return len(p.Spec.Replicas) == 0 || p.Spec.Replicas[0].Backend != backend.Name || p.DeletionTimestamp != nil
		})
		ledger := backend.Get(t).Status.Reservations
		if len(ledger) > room || len(placed) > room {
			t.Fatalf("the backend has room for %d, but has %d reservations and %d replicas", room, len(ledger), len(placed))
		}
		return len(ledger)
	}
	// settled waits until every volume is ready or refused, and returns the former.
	settled := func(volumes int) (ready []api.QoSVolume) {
		h.Await(t, "every volume to be ready or refused", func() error {
			reserved()
			var list api.QoSVolumeList
			h.List(t, &list, client.InNamespace(ns.Name))
			ready = nil
			refused := 0
			for _, v := range list.Items {
				if meta.IsStatusConditionTrue(v.Status.Conditions, api.ConditionReady) && v.Status.Placement != "" {
					ready = append(ready, v)
				} else if c := meta.FindStatusCondition(v.Status.Conditions, api.ConditionAdmitted); c != nil && c.Reason == api.ReasonInsufficientBandwidth {
					refused++
				}
			}
			if len(list.Items) != volumes || len(ready) != room || refused != volumes-room {
				return fmt.Errorf("of %d, %d are ready and %d refused", len(list.Items), len(ready), refused)
			}
			return nil
		})
		return ready
	}

	killedAt := 0
	killOnceAdmissionsBegin := func() error {
		if killedAt > 0 {
			return nil
		}
		if killedAt = reserved(); killedAt == 0 {
			return fmt.Errorf("nothing is reserved")
		}
		controllerNode.Exec(t, "kill", "-KILL", controller)
		return nil
	}
	for i := range racers {
		ns.Request(fmt.Sprint("racer-", i), "{size: 16Mi, replicas: {min: 1}, bandwidth: {reserved: 10Mi}}", []h.Backend{backend})
		_ = killOnceAdmissionsBegin()
	}
	h.Await(t, "the first reservation", killOnceAdmissionsBegin)
	winners := settled(racers)
	t.Logf("the controller was killed at %d reservations; %d of %d volumes were admitted", killedAt, len(winners), racers)
	if images, _ := filepath.Glob(h.Node1.Path(backend.Path + "/replicas/*")); len(images) != room {
		t.Errorf("the backend holds %d images, want %d", len(images), room)
	}

	h.Delete(t, &winners[0])
	h.Delete(t, &winners[1])
	settled(racers - 2)

	ns.Empty()
	backend.AwaitEmpty(t)
}

func TestRefusedVolumeIsAdmittedOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	backend := h.Node2.NewBackend(t, h.Node2.Folder(t), "{capacity: 100Mi, bandwidth: 100Mi, iops: 1000}")
	backend.Await(t, h.True(api.ConditionReady))
	volume := h.NewNamespace(t).Request("data", "{size: 200Mi, replicas: {min: 1}}", []h.Backend{backend})
	refusal := volume.Await(h.False(api.ConditionAdmitted, api.ReasonInsufficientCapacity))
	t.Log(refusal.Message)
	h.Must(t, h.Contains(refusal.Message, "200Mi", "100Mi", backend.Name))

	h.Must(t, h.TryPatch(backend.Object(), "{spec: {capacity: 200Mi}}"))
	volume.Await(h.True(api.ConditionReady))
	volume.Pod("user", h.Node2).Fill(4)
}

func TestReplicasNeedDifferentNodes(t *testing.T) {
	t.Parallel()
	second := h.Node3.NewBackend(t, h.Node3.Folder(t), "{bandwidth: 100Mi, iops: 1000}")
	second.Await(t, h.True(api.ConditionReady))
	volume := h.NewNamespace(t).Request("data", "{size: 16Mi}", []h.Backend{h.Node3.Backend(), second})
	t.Log(volume.Await(h.False(api.ConditionAdmitted, api.ReasonTooFewBackends)).Message)
}
