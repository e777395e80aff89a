package controllers

import (
	"testing"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

func agentLease(node string) *coordinationv1.Lease {
	return &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.Namespace, Name: api.AgentLeaseName(node)}}
}

func holderOf(lease *coordinationv1.Lease) string { return ptr.Deref(lease.Spec.HolderIdentity, "") }

func TestBackendReadiness(t *testing.T) {
	w := newWorld(t)
	w.startWith(server.Controller, time.Second)
	b := backendNamed("b")
	w.create("StorageBackend", "b", "{disk: {node: a, path: /disk}}")
	w.awaitCondition(b, api.ConditionReady, api.ReasonNodeMissing, "no node named a")
	agent := server.AddNode(t, "a", nil)
	w.awaitReady("b")

	w.setUsable("b", false)
	w.awaitCondition(b, api.ConditionReady, api.ReasonPathMissing, "/disk")
	w.setUsable("b", true)
	w.awaitReady("b")

	agent.Stop()
	w.awaitCondition(b, api.ConditionReady, api.ReasonAgentAbsent)
	agent.Start(t)
	w.awaitReady("b")
}

func TestDefaultBackendComesAndGoesWithItsNode(t *testing.T) {
	w := newWorld(t)
	w.options.DefaultBackends = true
	w.startWith(server.Controller, time.Second)
	agent := server.AddNode(t, "a", nil)
	w.awaitReady("a")
	if disk := get(w, backendNamed("a")).Spec.Disk; disk != (api.Disk{Node: "a", Path: "/var/lib/sluice/backend"}) {
		t.Errorf("the default backend is at %v", disk)
	}
	agent.Stop()
	w.delete(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "a"}})
	w.awaitGone(backendNamed("a"))
	w.awaitGone(agentLease("a"))
}

func TestBackendStaysWhileItHoldsReplicas(t *testing.T) {
	w := newWorld(t)
	w.start()
	w.backends(roomy, "a")
	p := w.place("v", "1Gi", "replicas: {min: 1}")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)

	w.delete(backendNamed("a"))
	w.awaitCondition(backendNamed("a"), api.ConditionDeletionBlocked, api.ReasonHoldsReplicas, "replicas of v.")
	w.awaitCondition(w.place("late", "1Gi", "replicas: {min: 1}"), api.ConditionAdmitted, api.ReasonTooFewBackends, "a is being deleted")
	w.awaitCondition(p, api.ConditionReady, api.ReasonAvailable)
	w.delete(p)
	w.awaitGone(backendNamed("a"))
}
