package controllers

import (
	"errors"
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/volume"
)

func TestOnlyAPodOfTheBoundClaimEntitlesItsNode(t *testing.T) {
	w, _ := replicated(t, never, "")
	in := func(namespace, name string) client.ObjectKey {
		return client.ObjectKey{Namespace: namespace, Name: name}
	}
	run := func(pod *corev1.Pod) *corev1.Pod { must(t, server.Create(t.Context(), pod)); return pod }
	awaitNodes := func(want ...string) {
		t.Helper()
		await(t, "the pods' nodes", func() error { return same(get(w, volumeNamed("v")).Status.PodNodes, want) })
	}
	server.Bind(t, "v", in(tenant, "app-data"))
	// These claims name the PersistentVolume, which does not name them.
	server.Bind(t, "v", in(tenant, "wishful"))
	server.Bind(t, "v", in("kube-public", "app-data"))
	run(apitest.Pod(in(tenant, "wishful"), "wishful", apitest.Claim("wishful")))
	run(apitest.Pod(in("kube-public", "namesake"), "namesake", apitest.Claim("app-data")))
	run(apitest.Pod(in(tenant, "pending"), "", apitest.Claim("app-data")))
	mirror := apitest.Pod(in(tenant, "mirror"), "mirror", apitest.Claim("app-data"))
	mirror.Annotations = map[string]string{corev1.MirrorPodAnnotationKey: "x"}
	run(mirror)

	first, second := run(apitest.Pod(in(tenant, "first"), "x", apitest.Claim("app-data"))), run(apitest.Pod(in(tenant, "second"), "y", apitest.Claim("app-data")))
	template := get(w, claimNamed("app-data"))
	run(apitest.Pod(in(tenant, "app"), "z", corev1.VolumeSource{Ephemeral: &corev1.EphemeralVolumeSource{
		VolumeClaimTemplate: &corev1.PersistentVolumeClaimTemplate{Spec: template.Spec},
	}}))
	awaitNodes("x", "y", "z")
	must(t, server.Purge(first))
	editStatus(w, second, func(pod *corev1.Pod) { pod.Status.Phase = corev1.PodSucceeded })
	awaitNodes("z")

	// A later claim of the same name is not the one that the volume was bound to.
	must(t, server.Purge(template))
	awaitNodes()
	server.Bind(t, "v", in(tenant, "app-data"))
	w.place("other", "1Gi", "")
	server.Bind(t, "other", in(tenant, "other"))
	run(apitest.Pod(in(tenant, "other"), "z", apitest.Claim("other")))
	await(t, "a later pod to be seen", func() error { return same(get(w, volumeNamed("other")).Status.PodNodes, []string{"z"}) })
	awaitNodes()
}

func TestAnUnlistedImageIsBelievedOnlyIfNothingIsLeftOrAPersonSaysSo(t *testing.T) {
	lose := func(w *world, images int) {
		editStatus(w, volumeNamed("v"), func(p *api.VolumePlacement) {
			for i := range images {
				p.Status.Images[i].ID, p.Status.Images[i].Fault, p.Status.Images[i].Missing = "", "it is missing", true
			}
		})
	}
	for name, convince := range map[string]func(*world){
		"nothing is left": func(w *world) { lose(w, 2) },
		"a person says so": func(w *world) {
			w.patch(volumeNamed("v"), fmt.Sprintf("{metadata: {annotations: {%s: late}}}", api.BelieveAnnotation))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := replicated(t, never, "")
			editStatus(w, volumeNamed("v"), func(p *api.VolumePlacement) { p.Status.InDoubt = true })
			lose(w, 1)
			w.backends(roomy, "late")
			w.reportLaterImage()
			convince(w)
			await(t, "the record to come forward", func() error {
				if p := get(w, volumeNamed("v")); !volume.Entitled(p, "late") || !volume.IsMember(p, "late") || p.Status.Epoch != 7 || p.Annotations[api.BelieveAnnotation] != "" {
					return errors.New("it has not")
				}
				return nil
			})
		})
	}
}

// reportLaterImage has the node "late" claim the newest copy of "v", and checks that it is not believed.
func (w *world) reportLaterImage() {
	must(w, server.Create(w.Context(), &api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: "v-late"}, Status: api.OrphanedImageStatus{
		Volume: "v", Backend: "late", Node: "late", Size: resource.MustParse("1Gi"), Memory: api.ReplicaMemory{
			ID: "new", Epoch: 7, InSync: []api.Member{{Backend: "late", ID: "new"}}, Lineage: []api.SetChange{{Epoch: 7, Revision: 2}},
		},
	}}))
	await(w, "the warning", func() error {
		p := get(w, volumeNamed("v"))
		if volume.Entitled(p, "late") || p.Status.Epoch != 0 {
			w.Fatalf("the node has been believed: %+v", p.Status)
		}
		var events corev1.EventList
		must(w, server.List(w.Context(), &events, client.MatchingFields{"reason": "LaterImageReported", "involvedObject.uid": string(p.UID)}))
		return same([]string{fmt.Sprint(len(events.Items) > 0)}, []string{"true"})
	})
}

func TestAMemberWhoseNodeOrBackendIsAbsentMayBeLeft(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.create("StorageBackend", "nodeless", "{disk: {node: nodeless, path: /disk}}")
	w.awaitCondition(backendNamed("nodeless"), api.ConditionReady, api.ReasonNodeMissing)
	w.create("VolumePlacement", "v", "{size: 1Gi, fsType: ext4, contract: {}, replicas: [{backend: nodeless, node: nodeless}, {backend: absent, node: absent}]}")
	editStatus(w, volumeNamed("v"), func(p *api.VolumePlacement) {
		p.Status.InSync, p.Status.Contents = []api.Member{{Backend: "nodeless", ID: "1"}, {Backend: "absent", ID: "2"}}, api.ContentsInUse
	})
	w.reportLaterImage()
}

func TestAnUnlistedForkIsAnnouncedAndNotBelieved(t *testing.T) {
	w, _ := replicated(t, never, "")
	editStatus(w, volumeNamed("v"), func(p *api.VolumePlacement) {
		p.Status.Epoch, p.Status.Lineage = 2, []api.SetChange{{Epoch: 2, Attach: "x", Revision: 1}}
	})
	w.backends(roomy, "late")
	must(t, server.Create(t.Context(), &api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: "v-late"}, Status: api.OrphanedImageStatus{
		Volume: "v", Backend: "late", Node: "late", Size: resource.MustParse("1Gi"), Memory: api.ReplicaMemory{
			ID: "new", Epoch: 7, InSync: []api.Member{{Backend: "late", ID: "new"}}, Lineage: []api.SetChange{{Epoch: 7, Attach: "y", Revision: 1}},
		},
	}}))
	await(t, "the warning", func() error {
		p := get(w, volumeNamed("v"))
		if p.Status.Epoch != 2 {
			t.Fatalf("the fork has been believed: %+v", p.Status)
		}
		var events corev1.EventList
		must(t, server.List(t.Context(), &events, client.MatchingFields{"reason": "ForkedImageReported", "involvedObject.uid": string(p.UID)}))
		return same([]string{fmt.Sprint(len(events.Items) > 0)}, []string{"true"})
	})
}
