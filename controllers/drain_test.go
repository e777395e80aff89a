package controllers

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func (w *world) drain(name string, on bool) {
	w.Helper()
	w.patch(backendNamed(name), fmt.Sprintf("{spec: {drain: %v}}", on))
}

func TestDrainWaitsForAPlaceAndCanBeCalledOff(t *testing.T) {
	w, p := replicated(t, never, "replicas: {min: 2, max: 2}, bandwidth: {reserved: 50Mi}, availability: 99.99")
	a := backendNamed("a")
	w.drain("a", true)
	w.awaitCondition(a, api.ConditionDrained, api.ReasonDrainBlocked, "1 of 1", "v: ", "a is draining")
	w.awaitCondition(w.place("late", "1Gi", ""), api.ConditionAdmitted, api.ReasonTooFewBackends, "a is draining")
	w.delete(volumeNamed("late"))

	w.backends("capacity: 10Gi, bandwidth: 40Mi, iops: 1000", "slow")
	w.awaitReady("slow")
	w.awaitMoverLook("a")
	w.awaitCondition(a, api.ConditionDrained, api.ReasonDrainBlocked, "slow has 36Mi/s free")
	w.backends(roomy+", availability: 50", "shaky")
	w.awaitReady("shaky")
	w.awaitMoverLook("a")
	w.awaitCondition(a, api.ConditionDrained, api.ReasonDrainBlocked, "availability of 99.99%")
	w.expectNoMove("a", "v")
	w.awaitReplicas("v", "a", "b")

	w.backends(roomy, "c")
	w.awaitReady("c")
	w.awaitMoverLook("a")
	w.awaitReplicas("v", "a", "b", "c")
	w.awaitCondition(a, api.ConditionDrained, api.ReasonDraining, "1 of them are moving")
	w.drain("a", false)
	w.awaitReplicas("v", "a", "b")
	w.awaitLedger("c")
	w.awaitEvent("v", "MoveAbandoned", "called off")
	w.awaitMoverLook("a")

	w.engines()
	w.drain("a", true)
	w.awaitCondition(a, api.ConditionDrained, api.ReasonDrained)
	w.awaitReplicas("v", "b", "c")
	w.awaitReserved("a:0", "b:50Mi", "c:50Mi", "slow:0", "shaky:0")
	w.awaitEvent("v", "MoveFinished", "on a has moved to c", "a is draining")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
}

func TestDrainIsBoundedAndSurvivesAKillAtEachStep(t *testing.T) {
	r := race{newWorld(t)}
	r.options.Moves.PerBackend = 1
	stop := r.start()
	r.backends(roomy, "a", "b")
	names := []string{"u", "v"}
	for _, name := range names {
		r.awaitCondition(r.place(name, "1Gi", "bandwidth: {reserved: 10Mi}"), api.ConditionReplicated, api.ReasonInSync)
	}
	r.backends(roomy, "c", "d")
	r.awaitReady("c", "d")
	stop()
	r.engines()
	r.drain("a", true)
	kills := r.dieUntil(func() error {
		var placements api.VolumePlacementList
		var backends api.StorageBackendList
		must(t, errors.Join(server.List(t.Context(), &placements), server.List(t.Context(), &backends)))
		if moving := len(slices.DeleteFunc(slices.Clone(placements.Items), func(p api.VolumePlacement) bool { return p.Spec.Move == nil })); moving > 1 {
			t.Fatalf("%d moves are under way", moving)
		}
		var replicas, held []string
		for _, p := range placements.Items {
			for _, each := range p.Spec.Replicas {
				replicas = append(replicas, fmt.Sprint(p.Name, each.Backend, each.Floor.BytesPerSecond))
			}
		}
		for _, b := range backends.Items {
			for _, each := range b.Status.Reservations {
				held = append(held, fmt.Sprint(each.Volume, b.Name, each.Bandwidth.Value()))
			}
		}
		if drain := backends.Items[0].Status.Drain; drain == nil || drain.Remaining > 0 || len(replicas) != 2*len(names) {
			return fmt.Errorf("the drain is at %+v, and the replicas are %v", drain, replicas)
		}
		return same(held, replicas)
	})
	t.Logf("%d controllers were killed", kills)
}

func TestDrainTakesReadersAlong(t *testing.T) {
	w := hastyWorld(t)
	w.start()
	w.engines()
	w.backends(roomy, "a")
	p := w.share("v", "replicas: {min: 1, max: 2}, bandwidth: {reserved: 50Mi}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	w.backends(roomy, "b")
	w.awaitReady("b")
	w.ask(p, api.AccessRead, "n1", "n2")
	w.awaitGrants("v", "n1:a", "n2:b")

	w.drain("a", true)
	w.awaitCondition(backendNamed("a"), api.ConditionDrained, api.ReasonDrainBlocked)
	w.awaitGrants("v", "n1:a", "n2:b")
	// The extra replica will do, once it has room for the reader.
	w.withdraw(p, "n2")
	w.awaitCondition(backendNamed("a"), api.ConditionDrained, api.ReasonDrained)
	w.awaitGrants("v", "n1:b")

	w.backends(roomy, "c")
	w.awaitReady("c")
	w.drain("b", true)
	w.awaitReplicas("v", "c")
	w.awaitGrants("v", "n1:c")
	w.awaitReserved("a:0", "b:0", "c:50Mi")
}

func TestDrainEmptiesABucket(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	w.engines()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("s3", s3.Endpoint, s3test.Bucket, "")
	w.backends(roomy, "a")
	w.awaitCondition(w.place("v", "1Gi", ""), api.ConditionReplicated, api.ReasonInSync)
	w.awaitCondition(w.share("shared", ""), api.ConditionAdmitted, api.ReasonTooFewBackends, "s3 is in S3, where a ReadOnlyMany volume can have no replica")
	w.backends(roomy, "b")
	w.awaitReady("b")
	w.drain("s3", true)
	w.awaitCondition(backendNamed("s3"), api.ConditionDrained, api.ReasonDrained)
	w.awaitReplicas("v", "a", "b")
	if left := s3.StoredBytes("s3/replicas/v"); left > 0 {
		t.Errorf("%d bytes are left in the bucket", left)
	}
}
