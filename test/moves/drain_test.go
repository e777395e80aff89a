//go:build cluster

package moves

import (
	"fmt"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// Two volumes go from one backend to another and back, in one run of fio. The
// neighbour has a floor too, so that it is in the same class, and with its weight it
// leaves the other volume little but its floor.
func TestDrainUnderVerification(t *testing.T) {
	t.Parallel()
	const floor, leastAttained = 10 * h.MiB, 0.97
	there, stays := newBackend(t, h.Node1, h.Node1.Folder(t), false), newBackend(t, h.Node2, h.Node2.Folder(t), false)
	back := newBackend(t, h.Node3, h.Node3.Folder(t), true)
	ns, all := h.NewNamespace(t).Unbounded(), []h.Backend{there, stays, back}
	request := func(name, contract string) *h.Volume {
		return ns.Request(name, fmt.Sprintf("{size: %dMi, volumeMode: Block, replicas: {min: 2, max: 2}, %s}", restingMiB+workingMiB, contract), all)
	}
	data, neighbour := request("data", fmt.Sprintf("bandwidth: {reserved: %d}", floor)), request("neighbour", "weight: 10000, bandwidth: {reserved: 4Ki}")
	data.ID()
	neighbour.ID()
	pods := []*h.Pod{data.RequestPod("data", h.Node1, withCPU), neighbour.RequestPod("neighbour", h.Node3, withCPU)}
	own, greedy := startLoad(t, pods[0]), startLoad(t, pods[1])
	epoch := data.Placement().Status.Epoch

	type span struct {
		name     string
		from, to time.Time
	}
	var spans []span
	drain := func(name string, from, to h.Backend, meanwhile func()) {
		setDrain(t, from, true)
		blocked := from.Await(t, h.False(api.ConditionDrained, api.ReasonDrainBlocked))
		h.Must(t, h.Contains(blocked.Message, "2 cannot move", ns.Name, to.Name+" is draining"))
		data.AwaitInSync([]h.Backend{from, stays})

		began := time.Now()
		setDrain(t, to, false)
		meanwhile()
		from.Await(t, h.True(api.ConditionDrained))
		spans = append(spans, span{name, began, time.Now()})
		from.AwaitEmpty(t)
		data.AwaitInSync([]h.Backend{to, stays})
		neighbour.AwaitInSync([]h.Backend{to, stays})
		if held := to.Get(t).Status.Reserved.Bandwidth.Value(); held != floor+4<<10 {
			t.Errorf("%s has %d bytes a second reserved", to.Name, held)
		}
	}
	drain("a drain", there, back, func() {})
	t.Log(ns.AwaitEvent(data.Name, "MoveFinished", there.Name+" is draining", back.Name))

	controllers := h.Controller.Processes(t)
	drain("a drain whose controller is killed", back, there, func() {
		awaitCopy(t, data, there)
		for _, process := range controllers {
			h.Must(t, process.Kill())
		}
		if data.Placement().Spec.Move == nil {
			t.Error("the move ended before the controller was killed")
		}
	})

	own.stop()
	greedy.stop()
	for _, s := range spans {
		attained := own.rate(s.from, s.to) / floor
		t.Logf("%s took %v: %.1f%% of the floor, beside %.1f MiB/s", s.name, s.to.Sub(s.from).Round(time.Second), 100*attained, greedy.rate(s.from, s.to)/h.MiB)
		if attained < leastAttained {
			t.Errorf("want at least %.0f%%", 100*leastAttained)
		}
	}
	if now := data.Placement().Status.Epoch; now != epoch {
		t.Errorf("the volume has been attached anew: its epoch was %d, and is %d", epoch, now)
	}
	for _, pod := range pods {
		pod.Sh("sync " + pod.Target())
		h.Must(t, pod.Volume.TryCompareImages([]h.Backend{there, stays}))
	}
}
