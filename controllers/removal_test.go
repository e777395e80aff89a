package controllers

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/removal"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/shelf"
)

// install does what the chart does beside starting the reconcilers.
func (w *world) install() {
	w.Helper()
	driver := &storagev1.CSIDriver{
		ObjectMeta: metav1.ObjectMeta{
			Name: api.DriverName, Labels: map[string]string{"app.kubernetes.io/managed-by": "Helm"}, Annotations: map[string]string{"meta.helm.sh/release-name": "sluice"},
		},
		Spec: storagev1.CSIDriverSpec{AttachRequired: new(false)},
	}
	must(w, server.Create(w.Context(), driver, client.FieldOwner("helm")))
	w.Cleanup(func() { must(w, server.Delete(context.Background(), driver)) })
	r, err := removal.NewReinstater(server.Controller, apitest.Namespace)
	must(w, err)
	apitest.Background(w, func(ctx context.Context) error {
		r.Run(ctx, 100*time.Millisecond)
		return nil
	})
}

// wholeSnapshot makes one named snap, of a volume that usedVolume has made.
func (w *world) wholeSnapshot(source *api.VolumePlacement) *api.VolumePlacement {
	w.Helper()
	w.create("VolumePlacement", "snap", "{size: 1Gi, fsType: xfs, contract: {}, snapshot: {}, source: {volume: "+source.Name+"}}")
	p := get(w, volumeNamed("snap"))
	w.takePoint(source, p)
	w.finish(p)
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	return p
}

// awaitSame waits until a placement has been made again as it was.
func (w *world) awaitSame(was *api.VolumePlacement) (now *api.VolumePlacement) {
	w.Helper()
	await(w, was.Name+" to be made again", func() error {
		if now = get(w, volumeNamed(was.Name)); now.UID == was.UID || kube.Deleting(now) || shelf.Returning(now) || now.Restored() {
			return fmt.Errorf("it is %+v", now)
		}
		return nil
	})
	for _, part := range [][2]any{
		{now.Status.Images, was.Status.Images}, {now.Status.InSync, was.Status.InSync}, {now.Status.Epoch, was.Status.Epoch},
		{now.Status.Contents, was.Status.Contents}, {now.Spec.Contract, was.Spec.Contract}, {now.Spec.Erase, false},
	} {
		if !equality.Semantic.DeepEqual(part[0], part[1]) {
			w.Fatalf("%s has %+v, and had %+v", was.Name, part[0], part[1])
		}
	}
	return now
}

func TestDeletingEveryCRDErasesNothing(t *testing.T) {
	for _, controller := range []string{"running", "started afterwards"} {
		t.Run(controller, func(t *testing.T) {
			w, stop := stoppableWorld(t)
			w.patch(backendNamed("a"), "{metadata: {labels: {tier: ssd}, annotations: {"+api.AsWrittenAnnotation+": 'true'}}, spec: {availability: 0.999}}")
			w.patch(backendNamed("a"), "{metadata: {annotations: null}}")
			disk := get(w, backendNamed("a"))
			own, plain, retained := w.usedVolume("own", api.OriginQoSVolume), w.usedVolume("plain", api.OriginClaim), w.usedVolume("retained", api.OriginClaim)
			editStatus(w, own.p, func(p *api.VolumePlacement) { p.Status.Epoch = 7 })
			// Nothing names these two, which is no reason to erase them.
			w.lose(retained)
			snapshot := w.wholeSnapshot(own.p)
			if controller != "running" {
				stop()
				w.ownByReference(own)
			}

			definitions, err := removal.CRDs()
			must(t, err)
			for _, crd := range definitions {
				w.delete(crd)
			}
			if controller == "running" {
				for _, crd := range definitions {
					server.AwaitNoCRD(t, crds.Name(crd.GetName()))
				}
				w.install()
			} else {
				for _, object := range []client.Object{own.v, own.p, retained.p, snapshot, backendNamed("a")} {
					await(t, "the CRD to take "+object.GetName(), func() error { return same([]string{fmt.Sprint(kube.Deleting(get(w, object)))}, []string{"true"}) })
				}
				w.install()
				for _, crd := range definitions {
					get(w, apitest.CRD(crds.Name(crd.GetName())))
				}
				w.start()
			}

			for _, p := range []*api.VolumePlacement{own.p, plain.p, retained.p, snapshot} {
				w.awaitSame(p)
			}
			if w.awaitPair(tenant, "own", api.OriginQoSVolume).claim.UID != own.claim.UID || w.awaitPair(tenant, "plain", api.OriginClaim).claim.UID != plain.claim.UID {
				t.Error("a claim was made anew")
			}
			w.awaitLedger("a", own.p.Name, plain.p.Name, retained.p.Name, "snap")
			if now := get(w, backendNamed("a")); now.UID == disk.UID || now.Labels["tier"] != "ssd" || !equality.Semantic.DeepEqual(now.Spec, disk.Spec) {
				t.Errorf("the backend has become %+v", now)
			}
			for _, definition := range definitions {
				crd := get(w, apitest.CRD(crds.Name(definition.GetName())))
				if kube.Deleting(crd) || crd.GetAnnotations()["meta.helm.sh/release-name"] != "sluice" || crd.GetLabels()["app.kubernetes.io/managed-by"] != "Helm" || crd.GetManagedFields()[0].Manager != "helm" {
					t.Errorf("Helm would not take this for its own: %+v", crd.Object["metadata"])
				}
			}
			await(t, "the shelf to be empty", func() error {
				entries, err := shelf.Shelf{Live: server, Namespace: apitest.Namespace}.List(t.Context())
				return errors.Join(err, same([]string{fmt.Sprint(len(entries))}, []string{"0"}))
			})
		})
	}
}

func TestObjectsThatOutlastTheirCRDAreNotTakenForDeleted(t *testing.T) {
	w, stop := stoppableWorld(t)
	made, retained := w.usedVolume("db", api.OriginQoSVolume), w.usedVolume("retained", api.OriginClaim)
	w.lose(retained)
	stop()
	// Objects' times are in whole seconds.
	await(t, "the next second", func() error {
		return same([]string{fmt.Sprint(time.Since(retained.p.CreationTimestamp.Time) > time.Second)}, []string{"true"})
	})
	for name, object := range map[crds.Name]client.Object{crds.QoSVolumes: made.v, crds.VolumePlacements: retained.p} {
		w.delete(apitest.CRD(name))
		await(t, "the CRD to take "+object.GetName(), func() error { return same([]string{fmt.Sprint(kube.Deleting(get(w, object)))}, []string{"true"}) })
		w.patch(apitest.CRD(name), "{metadata: {finalizers: null}}")
		server.AwaitNoCRD(t, name)
		server.InstallCRD(t, name)
	}
	w.install()
	w.start()
	w.awaitSame(retained.p)
	if w.awaitPair(tenant, "db", api.OriginQoSVolume).claim.UID != made.claim.UID {
		t.Error("the claim was made anew")
	}
}

func TestDeletedPlacementThatIsInUseIsMadeAgain(t *testing.T) {
	w := newWorld(t)
	w.startPeer("only", never)
	w.backends(roomy, "a", "b")
	made, retained := w.usedVolume("db", api.OriginQoSVolume), w.usedVolume("retained", api.OriginClaim)
	must(t, server.Purge(retained.claim))
	snapshot := w.wholeSnapshot(made.p)
	server.AddSnapshotCRDs(t)
	objects, err := apitest.Decode(`
!!map {apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshot, metadata: {namespace: default, name: snap}}
---
!!map {apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshotContent, metadata: {name: snap}, spec: {driver: csi.sluice.dev}, status: {snapshotHandle: snap}}`)
	must(t, err)
	must(t, errors.Join(server.Create(t.Context(), objects[0]), server.Create(t.Context(), objects[1])))
	w.patch(objects[1], fmt.Sprintf("{spec: {volumeSnapshotRef: {namespace: default, name: snap, uid: %q}}}", objects[0].GetUID()))

	for _, p := range []*api.VolumePlacement{retained.p, made.p, snapshot} {
		w.delete(p)
	}
	w.awaitSame(made.p)
	w.awaitSame(snapshot)
	w.awaitPair(tenant, "db", api.OriginQoSVolume)

	// One that no claim has is erased as documented, whichever is deleted first.
	w.awaitCondition(retained.p, api.ConditionReady, api.ReasonDeleting, "kept while a PersistentVolume")
	must(t, server.Purge(retained.pv))
	w.awaitGone(retained.p)
	w.awaitLedger("a", made.p.Name, "snap")
}

func TestRestoredPlacementIsNeitherAbandonedNorMarkedForErasure(t *testing.T) {
	w := claimWorld(t)
	for name, fields := range map[string]string{"marked": "erase: true, placedFor: another", "by-hand": "placedFor: ''"} {
		w.create("VolumePlacement", name, "{size: 1Gi, contract: {}, claim: {namespace: default, name: gone, uid: gone}, replicas: [{backend: a, node: a}], "+fields+"}")
	}
	p := volumeNamed("marked")
	w.awaitThat(p, "to lose its mark", func() bool { return !p.Spec.Erase })
	// There is one worker, so it has judged those by the time it gets to a later one.
	later := w.plainClaim("later")
	abandoned := w.provision(later, "")
	must(t, server.Purge(later))
	w.awaitGone(abandoned)
	for _, name := range []string{"marked", "by-hand"} {
		if p := volumeNamed(name); server.Get(t.Context(), kube.Named(name), p) != nil || kube.Deleting(p) {
			t.Errorf("%s was deleted", name)
		}
	}
}
