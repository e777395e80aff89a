package controllers

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/s3test"
)

func (w *world) awaitSaved(p *api.VolumePlacement, want string) {
	w.Helper()
	await(w, "the objects around "+p.Name+" to be saved", func() error {
		saved := get(w, volumeNamed(p.Name)).Spec.Recovery
		if saved == nil || saved.Claim == nil {
			return fmt.Errorf("it has %+v", saved)
		}
		got := fmt.Sprintf("%s %v %s, %s, released %t, on %v", saved.Claim.Name, saved.Claim.Labels, api.OriginOf(&metav1.ObjectMeta{
			Name: saved.Claim.Name, Annotations: saved.Claim.Annotations,
		}), saved.Volume.ReclaimPolicy, saved.Released, saved.Backends[0].Labels)
		return same([]string{got}, []string{want})
	})
}

func TestAPlacementKeepsACopyOfTheObjectsAroundIt(t *testing.T) {
	w := claimWorld(t)
	c := w.plainClaim("db")
	p := w.provision(c, "replicas: {min: 1}")
	w.bind(c, p, p.Name)
	w.awaitSaved(p, "db map[] PersistentVolumeClaim, Retain, released false, on map[]")

	pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: p.Name}}
	w.patch(c, "{metadata: {labels: {app: shop}}}")
	w.awaitSaved(p, "db map[app:shop] PersistentVolumeClaim, Retain, released false, on map[]")
	w.patch(backendNamed(get(w, p).Spec.Replicas[0].Backend), "{metadata: {labels: {tier: fast}}}")
	w.awaitSaved(p, "db map[app:shop] PersistentVolumeClaim, Retain, released false, on map[tier:fast]")

	must(t, server.Purge(c))
	later := w.plainClaim("db")
	w.awaitSaved(p, "db map[app:shop] PersistentVolumeClaim, Retain, released true, on map[tier:fast]")
	w.patch(pv, fmt.Sprintf("{spec: {persistentVolumeReclaimPolicy: Delete, claimRef: {uid: %q}}}", later.UID))
	w.patch(later, "{spec: {volumeName: "+pv.Name+"}}")
	w.awaitSaved(p, "db map[] PersistentVolumeClaim, Delete, released false, on map[tier:fast]")
}

func (w *world) awaitOrphan(what string, check func(*api.OrphanedImage) error) (o *api.OrphanedImage) {
	w.Helper()
	await(w, "an orphan "+what, func() error {
		var list api.OrphanedImageList
		if must(w, server.List(w.Context(), &list)); len(list.Items) != 1 {
			return fmt.Errorf("there are %d", len(list.Items))
		}
		o = &list.Items[0]
		return check(o)
	})
	return o
}

func TestAnOrphanInABucket(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	stop := w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.create("StorageBackend", "s3", fmt.Sprintf("{anyVolume: true, s3: {endpoint: %q, bucket: %s, secretRef: {name: keys}}}", s3.Endpoint, s3test.Bucket))
	c := w.plainClaim("db")
	p := w.provision(c, "replicas: {min: 1}")
	w.bind(c, p, p.Name)
	folder := filepath.Join(s3.Dir, "s3/replicas", p.Name)
	await(t, "the description", func() error {
		if text, _ := os.ReadFile(folder + "/description.json"); !strings.Contains(string(text), api.SavedVolumeAnnotation) {
			return fmt.Errorf("it is %q", text)
		}
		return nil
	})
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonAvailable)
	reads, writes, _ := s3.RequestsAbout("/replicas/")
	for epoch := range int64(5) {
		editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Epoch = epoch + 1 })
		w.awaitLook(p)
	}
	if readsNow, writesNow, _ := s3.RequestsAbout("/replicas/"); readsNow != reads || writesNow != writes {
		t.Errorf("the volume's use has cost %d reads and %d writes", readsNow-reads, writesNow-writes)
	}

	stop()
	must(t, server.Purge(p))
	w.start()
	o := w.awaitOrphan("is found", func(o *api.OrphanedImage) error {
		return same([]string{o.Status.Volume, o.Status.Description.Spec.Claim.Name, o.Status.Size.String()}, []string{p.Name, "db", "1Gi"})
	})
	reserved := func(want string) {
		await(t, "the bucket to count "+want, func() error {
			return same([]string{get(w, backendNamed("s3")).Status.Reserved.Size.String()}, []string{want})
		})
	}
	w.awaitLedger("s3")
	reserved("1Gi")
	erase := func(version string) {
		w.patch(o, fmt.Sprintf("{spec: {request: {action: Erase, version: %q, until: %q}}}", version, time.Now().Add(time.Hour).Format(time.RFC3339)))
	}
	version := o.Status.Version
	erase("another")
	w.awaitOrphan("is kept", func(o *api.OrphanedImage) error {
		return same([]string{o.Status.Refusal}, []string{"the image has changed"})
	})
	w.delete(o)
	w.awaitOrphan("is found again", func(again *api.OrphanedImage) error { return same([]string{again.Status.Refusal}, []string{""}) })
	erase(version)
	w.awaitGone(o)
	reserved("0")
	if left := s3.StoredBytes("s3/replicas"); left != 0 {
		t.Errorf("%d bytes are left", left)
	}
}

func TestAnOrphanHearsOfItsPlacementAndGoesWithItsNode(t *testing.T) {
	w := claimWorld(t)
	o := &api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: "v-1"}, Status: api.OrphanedImageStatus{Volume: "v", Backend: "unknown", Node: "a"}}
	must(t, server.Create(t.Context(), o))
	p := w.place("v", "1Gi", "")
	w.awaitOrphan("is told", func(o *api.OrphanedImage) error {
		uid, _, _ := strings.Cut(o.Annotations["storage.sluice.dev/placement"], " ")
		return same([]string{uid}, []string{string(p.UID)})
	})
	w.delete(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "a"}})
	w.awaitGone(o)
}

func TestOnlyADeletedSnapshotCountsAsReleased(t *testing.T) {
	server.AddSnapshotCRDs(t)
	w := claimWorld(t)
	source := w.place("v", "1Gi", "")
	w.awaitCondition(source, api.ConditionReady, api.ReasonAvailable)
	w.create("VolumePlacement", "snap", "{size: 1Gi, fsType: ext4, contract: {}, snapshot: {}, source: {volume: v}}")
	add := func(text string) *unstructured.Unstructured {
		objects, err := apitest.Decode("{apiVersion: snapshot.storage.k8s.io/v1, " + text + "}")
		must(t, err)
		must(t, server.Create(t.Context(), objects[0]))
		return objects[0]
	}
	awaitSaved := func(want string) {
		t.Helper()
		await(t, "the snapshot to be saved", func() error {
			saved := get(w, volumeNamed("snap")).Spec.Recovery
			if saved == nil {
				return errors.New("nothing is")
			}
			return same([]string{fmt.Sprintln(saved.Snapshot.Name, saved.Snapshot.Labels, saved.Snapshot.DeletionPolicy, saved.Released)}, []string{want + "\n"})
		})
	}
	snapshot := func(name string) *unstructured.Unstructured {
		return add("kind: VolumeSnapshot, metadata: {namespace: default, name: " + name + ", labels: {app: shop}}, status: {boundVolumeSnapshotContentName: content}")
	}
	monday := snapshot("monday")
	content := add(fmt.Sprintf("kind: VolumeSnapshotContent, metadata: {name: content}, status: {snapshotHandle: snap}, "+
		"spec: {driver: %s, deletionPolicy: Retain, volumeSnapshotRef: {namespace: default, name: monday, uid: %q}}", api.DriverName, monday.GetUID()))
	awaitSaved("monday map[app:shop] Retain false")
	w.delete(monday)
	awaitSaved("monday map[app:shop] Retain true")

	w.patch(content, fmt.Sprintf("{spec: {volumeSnapshotRef: {name: tuesday, uid: %q}}}", snapshot("tuesday").GetUID()))
	awaitSaved("tuesday map[app:shop] Retain false")
	w.delete(apitest.CRD(crds.VolumeSnapshots))
	server.AwaitNoCRD(t, crds.VolumeSnapshots)
	w.patch(content, "{spec: {deletionPolicy: Delete}}")
	awaitSaved("tuesday map[app:shop] Delete false")
}
