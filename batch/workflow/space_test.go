package workflow

import (
	"errors"
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestAWorkflowKeepsWithinAQuota(t *testing.T) {
	for name, limit := range map[corev1.ResourceName]string{corev1.ResourceRequestsStorage: "25Mi", corev1.ResourcePersistentVolumeClaims: "2"} {
		t.Run(string(name), func(t *testing.T) {
			r := newRig(t, "1Gi")
			must(t, server.Create(t.Context(), &corev1.ResourceQuota{
				ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: "storage"},
				Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{name: resource.MustParse(limit)}},
			}))
			r.start(nil)
			must(t, r.create("Workflow", "three", `{pipelines: 3, volumes: [{name: work, size: 10Mi, scratch: {}}], jobs: [{name: only, mounts: {work: /w}, template: POD}]}`))
			r.awaitState("three", api.ReasonSucceeded, "")
			r.locked(func() {
				if r.peak != 20*mib {
					t.Errorf("the volumes came to %d bytes", r.peak)
				}
			})
		})
	}
}

func TestAWorkflowLeavesRoomForItsReplicasFootprints(t *testing.T) {
	// Each node has the sizes of three volumes, and the footprints of two.
	r := newRig(t, "20Mi")
	for _, name := range []string{"a", "b"} {
		b := &api.StorageBackend{ObjectMeta: metav1.ObjectMeta{Name: name}}
		must(t, server.Patch(t.Context(), b, client.RawPatch(types.MergePatchType, []byte(`{"spec": {"capacity": null}}`))))
		b.Status.Capacity = new(resource.MustParse("32Mi"))
		must(t, server.Status().Update(t.Context(), b))
	}
	r.start(nil)
	const spec = `{pipelines: 6, volumes: [{name: work, size: %s, scratch: {}}], jobs: [{name: only, mounts: {work: /w}, template: POD}]}`
	must(t, r.create("Workflow", "six", fmt.Sprintf(spec, "10Mi")))
	r.awaitState("six", api.ReasonSucceeded, "")
	must(t, r.create("Workflow", "large", fmt.Sprintf(spec, "30Mi")))
	r.awaitState("large", api.ReasonInvalidWorkflow, "can never fit")
}

func TestWorkflowsLeaveRoomInTheQuotaForTheirCaches(t *testing.T) {
	r := newRig(t, "1Gi")
	must(t, server.Create(t.Context(), &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: "storage"},
		Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("45Mi")}},
	}))
	const spec = `{pipelines: 3, volumes: [{name: db, size: 20Mi, cache: {home: lab}}, {name: work, size: 10Mi, scratch: {}}],
		jobs: [{name: only, mounts: {db: /db, work: /w}, template: POD}]}`
	r.follow(holdFirst("only"))
	must(t, errors.Join(r.create("Workflow", "first", spec), r.create("Workflow", "second", spec)))
	r.start(nil)
	r.awaitState("second", api.ReasonWaiting, "waits for quota")
	held := r.awaitHeld(2)
	r.follow(func(string, int) int32 { return 0 })
	for _, pod := range held {
		r.end(t.Context(), &pod, 0)
	}
	r.awaitState("first", api.ReasonSucceeded, "")
	r.awaitState("second", api.ReasonSucceeded, "")
	r.locked(func() {
		if r.peak != 20*mib {
			t.Errorf("the volumes came to %d bytes", r.peak)
		}
	})
}

func TestACacheIsCountedAtItsLargestShare(t *testing.T) {
	for _, c := range []struct {
		rooms      []int64
		size, want int64
	}{
		{[]int64{100, 100, 100}, 60, 20},
		{[]int64{100, 10}, 60, 50},
		{[]int64{100, 10, 10}, 90, 70},
		{[]int64{10, 10}, 60, 30},
		{nil, 60, 60},
	} {
		for i := range c.rooms {
			c.rooms[i] *= mib
		}
		cache := api.WorkflowVolume{Size: *resource.NewQuantity(c.size*mib, resource.BinarySI), Cache: &api.CacheSource{}}
		if got := spreadOf([]api.WorkflowVolume{cache}, c.rooms).share(c.size * mib); got != c.want*mib {
			t.Errorf("%dMi over %v has a share of %d, want %dMi", c.size, c.rooms, got, c.want)
		}
	}
}
