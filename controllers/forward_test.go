package controllers

import (
	"errors"
	"fmt"
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestASpecFollowsARecordThatHasComeForward(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", "replicas: {min: 1}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)

	// Since the backup the volume has grown, and has moved to a backend that was added later.
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Epoch, p.Status.InSync, p.Status.InDoubt = 7, []api.Member{{Backend: "b", ID: "moved"}}, true
		p.Status.Images = append(p.Status.Images, api.Image{Backend: "b", ID: "moved"})
		p.Status.StoredSize = new(resource.MustParse("2Gi"))
	})
	w.awaitCondition(p, api.ConditionReady, api.ReasonInDoubt, "b is no StorageBackend", "sluice recover --accept-loss v")
	w.backends(roomy, "b")
	w.awaitLook(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	await(t, "the room to be booked", func() error {
		if booked := get(w, backend("b")).Status.Reservations; len(booked) != 1 || booked[0].Size.String() != "2Gi" {
			return fmt.Errorf("b has %v", booked)
		}
		return nil
	})

	editStatus(w, p, func(p *api.VolumePlacement) { imageOf(p, "b").Fork = "set-aside/v/then-fork" })
	w.awaitCondition(p, api.ConditionHistoryIntact, api.ReasonForked, "set-aside/v/then-fork on backend b")
	editStatus(w, p, func(p *api.VolumePlacement) { imageOf(p, "b").Fork = "" })
	w.awaitCondition(p, api.ConditionHistoryIntact, api.ReasonIntact)
}

func TestTheControllerEndsAtARestore(t *testing.T) {
	shared := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: api.RestoresLeaseName}}
	must(t, server.Create(t.Context(), shared))
	ended := make(chan error, 1)
	go func() { ended <- endAtRestore(t.Context(), server, shared.Namespace, 10*time.Millisecond) }()
	count := int32(0)
	await(t, "the controller to end", func() error {
		count++
		shared.Spec.LeaseTransitions = &count
		if must(t, server.Update(t.Context(), shared)); len(ended) == 0 {
			return errors.New("it runs on")
		}
		return nil
	})
	if err := <-ended; !errors.Is(err, errRestored) {
		t.Error(err)
	}
	must(t, server.Delete(t.Context(), shared))
}
