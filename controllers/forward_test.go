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
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/s3test"
	"github.com/sluice-storage/sluice/internal/volume"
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
		if booked := get(w, backendNamed("b")).Status.Reservations; len(booked) != 1 || booked[0].Size.String() != "2Gi" {
			return fmt.Errorf("b has %v", booked)
		}
		return nil
	})

	editStatus(w, p, func(p *api.VolumePlacement) { volume.Image(p, "b").Fork = "set-aside/v/then-fork" })
	w.awaitCondition(p, api.ConditionHistoryIntact, api.ReasonForked, "set-aside/v/then-fork on backend b")
	editStatus(w, p, func(p *api.VolumePlacement) { volume.Image(p, "b").Fork = "" })
	w.awaitCondition(p, api.ConditionHistoryIntact, api.ReasonIntact)
}

func TestAReplicaThatWasCatchingUpIsListedWhileTheRecordIsInDoubt(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", "replicas: {min: 1}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.InDoubt, p.Status.Joining = true, []string{"b"} })
	w.awaitCondition(p, api.ConditionReady, api.ReasonInDoubt, "b was catching up")
	w.backends(roomy, "b")
	w.awaitLook(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	if at := volume.Location(p, "b"); at == nil || !at.Retiring {
		t.Fatalf("the spec has %+v", p.Spec.Replicas)
	}
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.InDoubt = false })
	await(t, "the replica to be forgotten", func() error {
		if p := get(w, volumeNamed("v")); volume.HasReplica(p, "b") || len(p.Status.Joining) > 0 {
			return fmt.Errorf("%+v and %v", p.Spec.Replicas, p.Status.Joining)
		}
		return nil
	})
}

func TestOnlyAVolumeMadeAfterARestoreIsSparedItsDoubt(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	shared := agentLease("")
	shared.Name, shared.Labels = api.RestoresLeaseName, kube.ComponentLabels("agent")
	shared.Spec = coordinationv1.LeaseSpec{LeaseTransitions: new(int32(3))}
	must(t, server.Create(t.Context(), shared))
	defer w.delete(shared)
	for name, test := range map[string]struct {
		restoredIn time.Duration
		want       int32
	}{"later": {-time.Hour, 3}, "earlier": {time.Hour, 0}} {
		shared.Spec.AcquireTime = new(metav1.NewMicroTime(time.Now().Add(test.restoredIn)))
		must(t, server.Update(t.Context(), shared))
		w.backends(roomy, name)
		p := w.place(name, "1Gi", "replicas: {min: 1}")
		if w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync); p.Status.Restores != test.want {
			t.Errorf("the %s volume has been spared %d restores", name, p.Status.Restores)
		}
	}
}

func TestARecordInDoubtLooksAtItsBucket(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("s3", s3.Endpoint, s3test.Bucket, "")
	p := w.place("v", "1Gi", "replicas: {min: 1}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	// The backup knows of an image that has since been made again.
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.InDoubt, volume.Image(p, "s3").ID = true, "earlier" })
	await(t, "the image to be listed as it is", func() error {
		return same([]string{volume.Image(get(w, volumeNamed("v")), "s3").ID}, []string{p.Status.InSync[0].ID})
	})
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
