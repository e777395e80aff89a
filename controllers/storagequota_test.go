package controllers

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestClaimsSnapshotsAndCachesShareOneQuota(t *testing.T) {
	w := newWorld(t)
	quota := &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "storage"},
		Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("3Gi")}},
	}
	must(t, server.Create(t.Context(), quota))
	// Kubernetes admits no claim until its own controller has counted.
	quota.Status = corev1.ResourceQuotaStatus{Hard: quota.Spec.Hard, Used: corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("0")}}
	must(t, server.Status().Update(t.Context(), quota))
	w.start()
	w.backends(roomy, "a", "b")
	w.create("HomeServer", "lab", "{namespaceSelector: {}, "+homeWithoutKeys+"}")
	_, p := w.bound("db", "")
	snapshot := func(name string) *api.VolumePlacement {
		w.create("VolumePlacement", name, "{size: 1Gi, fsType: xfs, contract: {}, source: {volume: "+p.Name+"}, snapshot: {namespace: "+tenant+", name: "+name+"}}")
		return volumeNamed(name)
	}
	w.awaitCondition(snapshot("first"), api.ConditionAdmitted, api.ReasonReserved)
	w.placeCache("cache", "1Gi")
	w.awaitCacheAdmitted("cache", api.ReasonReserved, "")

	const full = "requests.storage 3Gi, and its other claims take 1Gi, snapshots 1Gi and caches 1Gi"
	second := snapshot("second")
	w.awaitCondition(second, api.ConditionAdmitted, api.ReasonQuotaExceeded, full)
	w.placeCache("more", "1Mi")
	w.awaitCacheAdmitted("more", api.ReasonQuotaExceeded, full)
	w.delete(cachePlacement("more"))
	late := w.provision(w.plainClaim("late"), "")
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonQuotaExceeded, full)
	w.delete(second)

	w.delete(cachePlacement("cache"))
	w.awaitCondition(late, api.ConditionAdmitted, api.ReasonReserved)
}

func TestAVolumeCannotGrowIntoWhatASnapshotTakes(t *testing.T) {
	w, _, c, p := boundPair(t)
	w.allowExpansion()
	w.patch(c, "{spec: {resources: {requests: {storage: 2Gi}}}}")
	w.create("VolumePlacement", "s", "{size: 1Gi, contract: {}, snapshot: {namespace: "+tenant+", name: s}, fsType: xfs, source: {volume: "+p.Name+"}}")
	w.awaitCondition(volumeNamed("s"), api.ConditionAdmitted, api.ReasonReserved)
	w.takePoint(get(w, p), get(w, volumeNamed("s")))
	quota := &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: tenant, Name: "storage"},
		Spec:       corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{corev1.ResourceRequestsStorage: resource.MustParse("2Gi")}},
	}
	must(t, server.Create(t.Context(), quota))
	// Its refusal shows that the controller has seen the quota.
	w.placeCache("probe", "1Gi")
	w.create("HomeServer", "lab", "{namespaceSelector: {}, "+homeWithoutKeys+"}")
	w.awaitCacheAdmitted("probe", api.ReasonQuotaExceeded, "")

	w.patch(p, "{spec: {requestedSize: 2Gi}}")
	w.awaitCondition(p, api.ConditionResized, api.ReasonQuotaExceeded, "cannot grow to 2Gi", "snapshots 1Gi and caches 0")
	w.delete(quota)
	w.awaitCondition(p, api.ConditionResized, api.ReasonGrown)
}
