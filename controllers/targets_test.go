package controllers

import (
	"fmt"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// awaitSeen returns once the controller's cache has all these backends Ready.
func (w *world) awaitSeen(backends ...string) {
	w.Helper()
	p := w.place("everywhere", "1Mi", fmt.Sprintf("replicas: {min: %d}", len(backends)))
	w.awaitReplicas(p.Name, backends...)
	w.delete(p)
	w.awaitGone(p)
}

func TestVolumeMovesWhenItsBackendNoLongerKeepsItsLatency(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy+", cost: {read: 1}, latency: [{percentile: 99, within: 5ms}]", "cheap")
	w.backends(roomy+", cost: {read: 9}, latency: [{percentile: 99, within: 2ms}]", "dear")
	w.awaitSeen("cheap", "dear")
	w.awaitCondition(w.place("hasty", "1Gi", "latency: {percentile: 95, within: 1ms}"), api.ConditionAdmitted, api.ReasonLatencyUnattainable, "2 ms")
	p := w.place("v", "1Gi", "replicas: {min: 1, max: 1}, latency: {percentile: 95, within: 10ms}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	if replica := p.Spec.Replicas[0]; replica.Backend != "cheap" || replica.Cost.Read != 1 || len(replica.Latency) != 1 {
		t.Errorf("the replica is %+v", replica)
	}

	w.patch(backendNamed("cheap"), "{spec: {latency: [{percentile: 99, within: 50ms}]}}")
	w.awaitReplicas("v", "cheap", "dear")
	w.awaitLook(p)
	w.awaitReplicas("v", "cheap", "dear")
	w.setMembers(p, "cheap", "dear")
	w.awaitReplicas("v", "cheap-", "dear")
	w.setMembers(p, "dear")
	w.awaitLedger("cheap")

	w.patch(backendNamed("dear"), "{spec: {latency: [{percentile: 99, within: 20ms}]}}")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonLatencyUnattainable, "20 ms")
	w.awaitReplicas("v", "dear")
}

func TestMeasuredDowntimeCallsForAnotherReplica(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy+", availability: 99", "a", "b")
	w.backends(roomy+", availability: 99, cost: {storage: 1}", "c")
	w.awaitSeen("a", "b", "c")
	p := w.place("v", "1Gi", "replicas: {min: 1}, availability: 99.99")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync, "2 of 2")
	w.awaitReplicas("v", "a", "b")

	w.setUsable("b", false)
	w.awaitCondition(backendNamed("b"), api.ConditionReady, api.ReasonPathMissing)
	editStatus(w, backendNamed("b"), func(b *api.StorageBackend) {
		b.Status.Uptime.Changed = metav1.NewTime(time.Now().Add(-24 * time.Hour))
	})
	w.setUsable("b", true)
	w.awaitReplicas("v", "a", "b", "c")
	if got := get(w, backendNamed("b")).Status.Availability; got != 95.7 {
		t.Errorf("after a day down, the availability is %v", got)
	}
	w.setMembers(p, "a", "b", "c")
	w.awaitReplicas("v", "a", "b-", "c")
}
