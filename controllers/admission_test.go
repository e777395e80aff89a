package controllers

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/volume"
)

const roomy = "capacity: 10Gi, bandwidth: 100Mi, iops: 1000"

func TestAdmissionReservesAndDeletionGivesBack(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a", "b")
	p := w.place("v", "1Gi", "bandwidth: {reserved: 20Mi}, iops: {reserved: 100}, readPercent: 50")
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync, "2 of 2")

	if len(p.Status.InSync) != 2 || p.Status.InSync[0].ID != volume.Image(p, p.Status.InSync[0].Backend).ID || p.Status.Contents != api.ContentsBlank || p.Status.Epoch != 0 {
		t.Errorf("the new volume's record is %+v", p.Status)
	}
	must(t, same(slices.Collect(maps.Keys(p.Labels)), []string{api.NodeLabel("a"), api.NodeLabel("b")}))
	status := get(w, backendNamed("a")).Status
	got := fmt.Sprintln(&status.Reserved.Size, &status.Reserved.Bandwidth, status.Reserved.IOPS, &status.Free.Size, &status.Free.Bandwidth, status.Free.IOPS)
	if want := "1Gi 15Mi 75 9Gi 75Mi 750\n"; got != want {
		t.Errorf("reserved and free are %q, want %q", got, want)
	}

	w.delete(p)
	w.awaitGone(p)
	w.awaitLedger("a")
	w.awaitLedger("b")
}

func TestRefusedVolumeIsAdmittedWhenRoomAppears(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a", "b")
	w.awaitCondition(w.place("first", "1Gi", "bandwidth: {reserved: 60Mi}"), api.ConditionAdmitted, api.ReasonReserved)

	for _, c := range []struct {
		name, size, contract, reason, words string
		makeRoom                            func()
	}{
		{"bandwidth", "1Gi", "bandwidth: {reserved: 31Mi}", api.ReasonInsufficientBandwidth, "Lower bandwidth.reserved to 30Mi",
			func() { w.delete(volumeNamed("first")) }},
		{"iops", "1Gi", "iops: {reserved: 640}, replicas: {min: 1}", api.ReasonInsufficientIOPS, "a has 590 IOPS free",
			func() { w.patch(backendNamed("a"), "{spec: {realTimeShare: {max: 95}}}") }},
		{"size", "20Gi", "replicas: {min: 1}", api.ReasonInsufficientCapacity, "b has 9Gi free",
			func() { w.patch(backendNamed("b"), "{spec: {capacity: null}}") }},
		{"selector", "1Gi", "backendSelector: {matchLabels: {tier: ssd}}, replicas: {min: 1}", api.ReasonTooFewBackends, "no backend matches",
			func() { w.patch(backendNamed("b"), "{metadata: {labels: {tier: ssd}}}") }},
		{"nodes", "1Gi", "replicas: {min: 3}", api.ReasonTooFewBackends, "Lower replicas.min to 2",
			func() { w.backends(roomy, "c") }},
		{"malformed", "1Gi", "backendSelector: {matchExpressions: [{key: a, operator: Near}]}", api.ReasonInvalidSelector, "Near",
			func() { w.patch(volumeNamed("malformed"), "{spec: {contract: {backendSelector: null}}}") }},
	} {
		p := w.place(c.name, c.size, c.contract)
		w.awaitCondition(p, api.ConditionAdmitted, c.reason, c.words)
		c.makeRoom()
		w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	}
}

func TestReplicasSpreadOverZones(t *testing.T) {
	w := newWorld(t)
	for node, zone := range map[string]string{"a": "east", "b": "east", "c": "west"} {
		w.agents[node] = server.AddNode(t, node, map[string]string{corev1.LabelTopologyZone: zone})
	}
	w.start()
	w.backends(roomy, "a", "b")
	w.backends("capacity: 2Gi", "c")
	w.awaitReady("a", "b", "c")
	// The controller's cache has the last of them once it has acted on a later change.
	w.awaitCondition(w.place("everywhere", "1Mi", "replicas: {min: 3}"), api.ConditionAdmitted, api.ReasonReserved)
	w.place("v", "1Gi", "")
	w.awaitReplicas("v", "a", "c")
}

func TestPlacementFollowsItsHolderAndItsBackends(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", "replicas: {min: 1}")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)

	awaitLabels := func(want ...string) {
		t.Helper()
		await(t, "the labels", func() error { return same(slices.Collect(maps.Keys(get(w, volumeNamed("v")).Labels)), want) })
	}
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Epoch, p.Status.Holder = 1, &api.Holder{Node: "z", Purpose: api.PurposeWorkload, Since: metav1.Now()}
	})
	awaitLabels(api.NodeLabel("a"), api.NodeLabel("z"))
	editStatus(w, p, func(p *api.VolumePlacement) { p.Status.Holder = nil })
	awaitLabels(api.NodeLabel("a"))

	editStatus(w, backendNamed("a"), func(b *api.StorageBackend) { b.Status.Address = "moved:7470" })
	await(t, "the new address", func() error { return same([]string{get(w, p).Spec.Replicas[0].Address}, []string{"moved:7470"}) })

	must(t, server.Purge(backendNamed("a")))
	w.awaitCondition(p, api.ConditionReady, api.ReasonUnavailable, "a no longer exists")
	w.backends(roomy, "a")
	w.awaitLedger("a", "v")
}

func TestDeletionWaitsForADeadNodeAlone(t *testing.T) {
	w := newWorld(t)
	stop := w.start()
	w.backends(roomy, "a", "b")
	p := w.place("v", "1Gi", "")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)

	w.kill("b")
	w.delete(p)
	w.awaitLedger("a")
	w.awaitCondition(p, api.ConditionReady, api.ReasonDeleting, "images on b ")
	w.awaitLedger("b", "v")

	stop()
	w.delete(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "b"}})
	w.delete(agentLease("b"))
	w.start()
	w.awaitGone(p)
	w.awaitLedger("b")
}
